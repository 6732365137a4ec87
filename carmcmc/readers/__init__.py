"""Users' files as tidy tables."""
