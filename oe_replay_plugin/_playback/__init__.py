"""A recording through a pipeline, with its live log if it has one."""
