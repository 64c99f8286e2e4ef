"""Recordings in, model out."""

from .fitter import fit

__all__ = ["fit"]
