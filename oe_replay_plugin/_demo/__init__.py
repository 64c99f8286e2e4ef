"""The parts of `oe-replay demo`: its folder, a stand-in for the GUI, and its figure."""
