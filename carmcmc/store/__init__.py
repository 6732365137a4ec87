"""Draws and checkpoints on disk. docs/store-format.md describes the format."""
