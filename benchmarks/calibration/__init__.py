"""Simulation-based calibration of the three samplers."""
