"""Simulated animals, recordings and live streams."""
