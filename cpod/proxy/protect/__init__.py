"""Makes a parsed request safe to forward. Start at `pipeline.protect`, which calls the other modules."""
