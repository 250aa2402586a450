"""Putting policies in force, and taking fields out of them."""
