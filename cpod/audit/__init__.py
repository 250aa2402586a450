"""The audit log, its witnesses, and the proofs drawn from it."""
