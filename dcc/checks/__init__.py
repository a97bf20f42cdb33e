"""Checks that tell the author of a learner or a problem what is wrong with it."""
