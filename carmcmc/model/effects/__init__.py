"""Sparse Gaussian priors on parts of the log intensity."""
