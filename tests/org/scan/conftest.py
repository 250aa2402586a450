from tests.auth.operators.conftest import cpod
from tests.org.conftest import token_login

__all__ = ["cpod", "token_login"]
