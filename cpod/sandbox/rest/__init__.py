"""The REST API in JSON, under /services/data."""
