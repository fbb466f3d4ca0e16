"""`extend`: the model of a record, applied to later slices."""
