"""What an agent has: a view of its own problem, a learner, and the policies that it finds."""
