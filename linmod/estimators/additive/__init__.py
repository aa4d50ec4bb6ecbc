"""Additive models: smooth terms beside linear terms and factors."""
