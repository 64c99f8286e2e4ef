"""Recordings in, model out."""
