"""The policy model and its matching rules. No I/O."""
