"""Tokens, key pages, KEKs and Shamir shares. No I/O."""
