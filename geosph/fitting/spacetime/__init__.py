"""Fits with a time scale, in which each slice also learns from the slices around it."""
