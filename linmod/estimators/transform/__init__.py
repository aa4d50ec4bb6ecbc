"""Transformations of the response, of predictors, and of both sides of a model."""
