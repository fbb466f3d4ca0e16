"""Choosing the penalty from the data."""
