"""Least squares for several responses on one design, and multivariate tests."""
