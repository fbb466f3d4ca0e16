"""The linear systems of a fit, and the ways to solve each."""
