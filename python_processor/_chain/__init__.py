"""Signal chains as the GUI saves them, and the plugins in them."""
