"""Tests that tell what kind of point the iterations have reached. They return findings, and move nothing."""
