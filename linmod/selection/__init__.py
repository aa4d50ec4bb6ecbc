"""Choosing terms: stepwise search, exact best subsets and cross-validation."""
