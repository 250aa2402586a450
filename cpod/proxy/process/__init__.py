"""Sockets, TLS, worker processes, probes and metrics: everything around a request."""
