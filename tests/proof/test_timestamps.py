"""RFC 3161 responses, from `openssl ts` and from real authorities."""

from pathlib import Path

import certifi
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from rfc3161_client import HashAlgorithm, TimestampRequestBuilder, decode_timestamp_response

from cpod.proof.timestamps import InvalidTimestamp, verify_timestamp_of
from tests.proof.authority import Authority
from tests.support.recordings import RECORDINGS, needs_recordings

MESSAGE = b"a checkpoint"
RECORDED_MESSAGE = b"4b7b4e39f12b8c725e6e603e6d4422500316df94211070682ef10260ff5759ef"


def pinned(pem, name=""):
    certificates = x509.load_pem_x509_certificates(Path(pem).read_bytes())
    return [each.public_bytes(Encoding.DER).hex() for each in certificates if name in str(each.subject)]


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


def test_each_cause_has_its_own_error(authority, tmp_path):
    request = TimestampRequestBuilder(MESSAGE, HashAlgorithm.SHA256).build()
    response, roots = authority.reply(request.as_bytes()).hex(), pinned(authority.ca)
    refusal = authority.reply(TimestampRequestBuilder(MESSAGE, HashAlgorithm.SHA512).build().as_bytes())
    assert verify_timestamp_of(MESSAGE, response, roots, request.nonce).endswith("Z")
    causes = {
        "cannot be read as an RFC 3161": (MESSAGE, response[:-2], roots),
        "did not grant": (MESSAGE, refusal.hex(), roots),
        "something other than": (b"another checkpoint", response, roots),
        "another request": (MESSAGE, response, roots, request.nonce + 1),
        "no valid signature of a pinned": (MESSAGE, response, pinned(Authority(tmp_path).ca)),
        "certificate cannot be read": (MESSAGE, response, ["00"]),
    }
    for cause, arguments in causes.items():
        with pytest.raises(InvalidTimestamp, match=cause):
            verify_timestamp_of(*arguments)


def test_certificates_may_come_in_any_order(authority):
    (authority.folder / "query").write_bytes(
        TimestampRequestBuilder(MESSAGE, HashAlgorithm.SHA256).build().as_bytes()
    )
    response, roots = authority._openssl("ts -reply -queryfile query -chain root.pem"), pinned(authority.ca)
    root, signer = (bytes.fromhex(*pinned(authority.folder / name)) for name in ("root.pem", "signer.pem"))
    before, after = response.replace(signer + root, root + signer).split(root + signer)
    low, high = sorted((root, signer))
    with pytest.raises(ValueError, match="SetOrdering"):
        decode_timestamp_response(before + high + low + after)
    for certificates in (low + high, high + low):
        assert verify_timestamp_of(MESSAGE, (before + certificates + after).hex(), roots).endswith("Z")


@needs_recordings
@pytest.mark.filterwarnings("ignore:Parsed a serial number")
@pytest.mark.parametrize(
    ("file", "root", "time"),
    [
        ("digicert.tsr", "DigiCert Trusted Root G4", "2025-03-24T11:17:47Z"),
        ("valid_timestamp.tsr", "IdenTrust Commercial Root CA 1", "2025-03-11T10:43:58Z"),
    ],
)
def test_a_real_authority_is_read_and_checked(file, root, time, authority):
    response, roots = (RECORDINGS / "auto-archiver" / file).read_bytes().hex(), pinned(certifi.where(), root)
    assert verify_timestamp_of(RECORDED_MESSAGE, response, roots) == time
    with pytest.raises(InvalidTimestamp, match="something other than"):
        verify_timestamp_of(MESSAGE, response, roots)
    with pytest.raises(InvalidTimestamp, match="no valid signature of a pinned"):
        verify_timestamp_of(RECORDED_MESSAGE, response, pinned(authority.ca))
