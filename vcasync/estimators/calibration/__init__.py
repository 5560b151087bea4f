"""Predict asynchronous covariates at the response's visits, from a model of how they move."""
