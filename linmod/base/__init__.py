"""OLS, WLS and GLS and their results: a thin front over the layers below."""
