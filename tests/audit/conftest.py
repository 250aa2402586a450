from tests.proof.conftest import authority, vault

__all__ = ["authority", "vault"]
