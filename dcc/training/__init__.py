"""What every training method shares: the round loop, its events and its result."""
