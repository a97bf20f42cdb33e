"""Which of a step's requests or bids are served. It knows no states and no models."""
