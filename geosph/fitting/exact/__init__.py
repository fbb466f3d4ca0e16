"""Which stations are to be matched exactly."""
