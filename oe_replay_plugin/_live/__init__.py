"""Running on the animal: the GUI node, its companion, the ZMQ client and the monitor."""
