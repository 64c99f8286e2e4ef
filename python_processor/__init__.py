"""The script that the GUI loads, and the signal chain around it."""
