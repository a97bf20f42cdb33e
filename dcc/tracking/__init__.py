"""Talking to Weights & Biases, here or in a process of its own. Nothing in it imports torch."""
