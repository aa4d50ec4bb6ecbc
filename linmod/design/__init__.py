"""Frames and formulas in, a `Design` out. The only layer that imports formulaic."""
