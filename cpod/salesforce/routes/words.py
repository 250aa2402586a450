"""The fixed words in the paths of Salesforce's APIs.

A path segment that is one of these is no value. So a refusal can name it, and it can go upstream.
"""

_WORDS = """
services data async apexrest Soap oauth2 sobjects tooling actions standard custom flow apex query search
executeAnonymous limits
"""
WORDS = frozenset(_WORDS.split())
