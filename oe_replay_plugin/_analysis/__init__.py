"""Offline work on recordings and results."""
