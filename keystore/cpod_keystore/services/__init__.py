"""The key services that a store can use. Each module here is one, and is found by its name.

A module has a class `Service` that implements `KeyService` of `cpod_keystore/key_service.py`.
"""
