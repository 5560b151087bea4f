"""Calibration: the asynchronous covariates, predicted at the times of the response."""
