"""Where a field is wanted, and how other things line up with those places."""
