"""Fitting the spikes' likelihood."""
