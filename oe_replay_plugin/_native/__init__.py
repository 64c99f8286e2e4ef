"""What lets compiled code run in the GUI: no allocation, no GIL calls, vector lanes."""
