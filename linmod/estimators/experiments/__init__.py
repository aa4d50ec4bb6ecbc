"""Analysis of variance of designed experiments: repeated measures, blocks and split plots."""
