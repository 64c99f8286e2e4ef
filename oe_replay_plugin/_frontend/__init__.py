"""Causal filters, spike detection, LFP downsampling and position tracking."""
