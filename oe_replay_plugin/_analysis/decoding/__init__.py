"""`decode`, and the folder that it writes."""
