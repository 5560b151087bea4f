"""One model for each of many candidate columns."""
