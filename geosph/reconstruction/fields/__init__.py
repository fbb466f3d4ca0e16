"""What can be evaluated: a fit, and the fields that wrap one."""
