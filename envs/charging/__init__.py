"""A charging site from its own session log: the log, the model, its learner, and replays."""
