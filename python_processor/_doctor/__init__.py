"""What `oe-replay doctor` checks."""
