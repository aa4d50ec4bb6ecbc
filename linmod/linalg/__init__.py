"""Arithmetic on plain arrays: triangular factors, rank and extended precision."""
