"""From a path to text, or to a Dataset with nothing decoded."""
