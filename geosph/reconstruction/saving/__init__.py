"""The file of a saved fit, in this format and in the earlier ones."""
