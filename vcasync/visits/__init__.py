"""Visits and dropout that follow the response: their weights, their check and their words."""
