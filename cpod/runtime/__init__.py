"""What a running proxy does with keys: it leases them, encrypts, decrypts and searches.

Start at `manager.KeyManager`, which owns a process's policy snapshot, leases and data keys. `encrypt.py`,
`decrypt.py` and `blind_index.py` each take one and do a request's work with it.
"""
