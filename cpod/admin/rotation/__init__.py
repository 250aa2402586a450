"""Replacing a policy's key with a new generation, which also makes erasures final."""
