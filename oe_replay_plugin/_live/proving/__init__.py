"""Test pulses, and whether they came back from the stimulator."""
