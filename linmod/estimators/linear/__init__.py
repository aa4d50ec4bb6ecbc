"""Least squares: OLS and WLS."""
