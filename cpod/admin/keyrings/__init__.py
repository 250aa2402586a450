"""Keeping the catalog's keyrings and the stores' copies in step. See docs/spec/key-tree.md."""
