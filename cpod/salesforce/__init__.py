"""Salesforce's routes, body formats and query language. No I/O and no keys."""
