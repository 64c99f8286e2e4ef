"""A silicon probe in the simulated animal, in place of its tetrodes."""
