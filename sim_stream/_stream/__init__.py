"""A live stream, as the GUI's network plugins serve it."""
