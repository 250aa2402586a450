import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from cpod.crypto import tokens
from cpod.org.migration.damage import is_corrupted_token


def token_for(value):
    origin = tokens.Origin.named("billing__c.notes__c")
    return tokens.encrypt(AESSIV(bytes(range(64))), b"A" * 14, origin, value).decode()


TOKEN = token_for(b"the value that the job wrote")


@pytest.mark.parametrize(
    ("stored", "is_corrupted"),
    [
        pytest.param(TOKEN.upper(), True, id="upper case"),
        pytest.param("".join(filter(str.isalnum, TOKEN)), True, id="punctuation removed"),
        pytest.param("".join(filter(str.isdigit, TOKEN)), True, id="only its digits"),
        pytest.param(f"{TOKEN} and a note", False, id="text that a person may have added"),
        pytest.param(TOKEN, False, id="intact"),
        pytest.param(TOKEN[:15], True, id="cut short"),
        pytest.param(token_for(b"a newer value"), False, id="newer token under the same key"),
        pytest.param("a newer value", False, id="newer plaintext"),
        pytest.param(None, False, id="cleared"),
    ],
)
def test_a_corrupted_token_is_told_from_a_newer_value(stored, is_corrupted):
    assert is_corrupted_token(stored, TOKEN) is is_corrupted
