"""The key manager: catalog, store quorum, leases and lifecycle."""
