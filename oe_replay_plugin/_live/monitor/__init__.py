"""The monitor: a window on a running node."""
