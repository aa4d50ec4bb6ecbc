"""Generalized least squares, with a known or an estimated covariance of the errors."""
