"""A policy's life: suspension, dates, revocation, and the work that falls due."""
