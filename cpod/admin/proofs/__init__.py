"""Collecting the evidence that a key was destroyed. `cpod.proof` verifies it."""
