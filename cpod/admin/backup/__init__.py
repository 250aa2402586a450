"""Backing up, restoring and moving the catalog."""
