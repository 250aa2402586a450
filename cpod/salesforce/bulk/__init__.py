"""The formats of Bulk API 2.0 and 1.0: job descriptions, uploads and results."""
