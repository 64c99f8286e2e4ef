"""The node: what the GUI's Python Processor calls."""
