"""Draws, and the answers that come from them."""
