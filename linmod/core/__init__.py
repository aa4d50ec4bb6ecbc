"""Whitening, reduction of the rows to a triangle, and the immutable `Fit`."""
