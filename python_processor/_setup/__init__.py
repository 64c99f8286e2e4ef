"""What `oe-replay setup` checks and writes."""
