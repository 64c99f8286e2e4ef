"""Models that are fitted while the data come in. docs/learning.md gives the method."""
