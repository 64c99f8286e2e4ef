"""The ZMQ client, which runs the node outside the GUI."""
