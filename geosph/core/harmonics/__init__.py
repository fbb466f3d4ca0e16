"""Spherical harmonics, and the fast ways between coefficients and values."""
