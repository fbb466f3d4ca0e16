"""Whole fits of many slices, with their error bars and validation."""
