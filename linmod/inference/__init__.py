"""Covariances, tests, analysis of variance and prediction, as functions of a `Fit`."""
