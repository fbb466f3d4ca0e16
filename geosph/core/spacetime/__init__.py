"""A covariance in time, through which a slice learns from the reports of the slices around it."""
