"""Asking the configured RFC 3161 authority to vouch for the time of a checkpoint. It sees only a hash."""

from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from rfc3161_client import HashAlgorithm, TimestampRequestBuilder

from cpod.config import TimestampConfig
from cpod.errors import CpodError
from cpod.files.textfile import read_text
from cpod.proof.formats import MAX_DER_BYTES
from cpod.proof.timestamps import InvalidTimestamp, verify_timestamp
from cpod_keystore.protocol.formats import Checkpoint

_TIMEOUT_SECONDS = 20


def certificates_of(authority: TimestampConfig | None) -> tuple[str, ...]:
    """The authority's certificates as DER in hex, which is the form that a trust file pins."""
    if authority is None:
        return ()
    try:
        certificates = x509.load_pem_x509_certificates(read_text(authority.ca).encode())
    except ValueError:
        raise CpodError(f"{authority.ca}, named by `timestamps.ca`, holds no PEM certificate.") from None
    return tuple(certificate.public_bytes(Encoding.DER).hex() for certificate in certificates)


def request_timestamp(authority: TimestampConfig, checkpoint: Checkpoint) -> str:
    """Has the authority timestamp a checkpoint, and returns its verified response in hex."""
    pinned = certificates_of(authority)
    request = TimestampRequestBuilder(checkpoint.to_json().encode(), HashAlgorithm.SHA256).build()
    try:
        response = _post(authority.url, request.as_bytes()).hex()
        verify_timestamp(response, checkpoint, pinned, request.nonce)
    except (OSError, HTTPException, ValueError) as error:
        raise CpodError(
            f"The timestamp authority {authority.url} gave no usable answer: {error}. "
            "Check `timestamps` in cpod.yaml and try again, or pass --no-timestamp."
        ) from None
    return response


def _post(url: str, body: bytes) -> bytes:
    # http.client follows no redirect, so nothing but the configured host is reached.
    parts = urlsplit(url)
    connect = HTTPSConnection if parts.scheme == "https" else HTTPConnection
    with closing(connect(parts.netloc, timeout=_TIMEOUT_SECONDS)) as connection:
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        connection.request("POST", target, body, {"Content-Type": "application/timestamp-query"})
        with connection.getresponse() as response:
            if response.status != 200:
                raise InvalidTimestamp(f"its HTTP status is {response.status}")
            answer = response.read(MAX_DER_BYTES + 1)
    if len(answer) > MAX_DER_BYTES:
        raise InvalidTimestamp(f"it is larger than {MAX_DER_BYTES // 1024} KiB")
    return answer
