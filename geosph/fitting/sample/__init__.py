"""A covariance that is learned from complete fields."""
