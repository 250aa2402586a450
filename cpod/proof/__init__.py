"""The audit log, the deletion proof and its verifier."""
