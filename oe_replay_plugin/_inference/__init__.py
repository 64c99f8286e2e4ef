"""The particle filter and the smoother."""
