"""The bootstrap, the wild test and the permutation test."""
