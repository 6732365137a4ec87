"""The ways in which the intensity is observed."""
