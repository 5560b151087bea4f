"""A covariance over time within subjects: its likelihood, and prediction from it."""
