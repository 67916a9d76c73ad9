"""What kind of point the iterations have reached, judged by the values of the likelihood."""
