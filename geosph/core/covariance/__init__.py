"""The penalty as the covariance of a random field."""
