"""What a shared-resource problem is: its dynamics, its congestion and its finite model."""
