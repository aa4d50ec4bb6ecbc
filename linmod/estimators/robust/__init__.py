"""Regression that resists outliers: M-estimates and quantiles."""
