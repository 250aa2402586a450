"""What a running proxy does with keys: lease them, seal, open and search."""
