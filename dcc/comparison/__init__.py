"""`dcc compare`: methods against each other, over fleet sizes and seeds."""
