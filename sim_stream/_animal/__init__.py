"""A simulated rat, as a wideband recording."""
