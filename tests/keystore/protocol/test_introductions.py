import pytest

from cpod_keystore.protocol.introductions import Invitation, StoreCard, check_fingerprint, read_introduction
from cpod_keystore.protocol.store import StoreError


@pytest.mark.parametrize(("kind", "noun"), [(Invitation, "invitation"), (StoreCard, "card")])
def test_errors_call_each_file_what_the_guides_call_it(tmp_path, kind, noun):
    file = tmp_path / "file.json"
    file.write_text("{}")
    with pytest.raises(StoreError, match=f"is not a valid {noun} "):
        read_introduction(kind, file)
    with pytest.raises(StoreError, match=f"^The {noun} does not have that fingerprint"):
        check_fingerprint(kind.model_construct(), "0000")
