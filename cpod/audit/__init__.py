"""The audit log: its entries, the stores that witness it, its timestamps and its export."""
