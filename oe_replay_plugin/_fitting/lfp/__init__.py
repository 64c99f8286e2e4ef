"""Fitting the LFP's likelihood."""
