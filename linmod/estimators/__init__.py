"""The estimators, a package apiece."""
