"""Readers and writers of recordings, features and position files."""
