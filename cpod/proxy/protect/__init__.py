"""Making a parsed request safe to forward. `protection` calls the rest."""
