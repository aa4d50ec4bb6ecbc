"""What a model says: marginal means, slopes, comparisons and functions of its coefficients."""
