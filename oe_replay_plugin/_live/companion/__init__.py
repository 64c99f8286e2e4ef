"""The node's second process, which does all of its input and output."""
