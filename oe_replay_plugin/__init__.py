"""Causal detection of hippocampal ripple-replay events."""

__version__ = "0.1.0"
