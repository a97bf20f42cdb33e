"""All agents together, under real congestion."""
