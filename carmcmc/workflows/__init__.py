"""Recipes that build a model and sample it."""
