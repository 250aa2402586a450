"""Backing up, restoring and moving the catalog, and recovering a whole home."""
