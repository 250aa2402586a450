"""Erasing with a login to the org, which alone can tell every key that a record has."""
