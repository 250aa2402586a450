"""Sockets, TLS and CONNECT: what happens on a connection before there is a request."""
