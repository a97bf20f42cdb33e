"""Other libraries, set to work on our problem."""
