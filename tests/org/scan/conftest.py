from tests.auth.operators.conftest import cpod

__all__ = ["cpod"]
