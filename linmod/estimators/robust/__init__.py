"""Regression that resists outliers, by M-estimation."""
