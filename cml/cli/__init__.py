"""The cml command, and what the cmlcount command shares with it."""
