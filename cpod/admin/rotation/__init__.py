"""Generations of a policy's key, and the erasure of records that a rotation makes final."""
