"""Putting policies in force, taking fields out of them, and saying how they stand."""
