"""Projecting on the dummies of factors with very many levels, without building them."""
