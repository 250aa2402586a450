"""Deletion proofs: their format, the offline verifier, and certificates for people to read.

A proof is a JSON file of signed statements. It shows that enough stores destroyed their fragments of a
policy's keys. An auditor checks it against a trust file of public keys, with no catalog, store or network.
Start with formats.py and verifier.py; docs/spec/proof.md specifies both. `cpod.admin.proofs` builds proofs.
"""
