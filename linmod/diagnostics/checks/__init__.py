"""The checks behind `diagnose()`.

A concern needs both strong evidence and a departure large enough to matter. One fault mimics
others, so each check hands on the residuals with what it found taken out: curvature first, then
unequal variance, then autocorrelation.
"""
