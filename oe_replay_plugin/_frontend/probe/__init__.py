"""The front end for dense sites: their reference, one detection a spike, and drift."""
