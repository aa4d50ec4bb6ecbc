"""Penalized least squares: ridge, lasso, elastic net and SCAD."""
