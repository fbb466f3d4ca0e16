"""A fitted field, and what can be computed from it."""
