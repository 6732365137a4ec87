"""The moves that the samplers are made of, one a file."""
