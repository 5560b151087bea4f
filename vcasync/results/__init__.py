"""What a user gets from a fit: the results class, contrasts, predictions and saved files."""
