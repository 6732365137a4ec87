"""Sparse Cholesky factors, and the determinant lookup table."""
