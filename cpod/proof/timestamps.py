"""Checks an RFC 3161 timestamp against pinned certificates. No I/O."""

from collections.abc import Sequence

from cryptography import x509
from rfc3161_client import VerificationError, VerifierBuilder, decode_timestamp_response

from cpod_keystore.protocol.formats import Checkpoint


class InvalidTimestamp(ValueError):
    """A timestamp was refused. The message says why, as the end of a sentence."""


def verify_timestamp(
    response: str, checkpoint: Checkpoint, authorities: Sequence[str], nonce: int | None = None
) -> str:
    """Returns the time by which a pinned authority says that the checkpoint existed, or raises.

    `response` and the certificates in `authorities` are DER, in hex.
    """
    try:
        roots = [x509.load_der_x509_certificate(bytes.fromhex(der)) for der in authorities]
        stamp = decode_timestamp_response(bytes.fromhex(response))
        VerifierBuilder(roots=roots, nonce=nonce).build().verify_message(stamp, checkpoint.to_json().encode())
        return stamp.tst_info.gen_time.strftime("%Y-%m-%dT%H:%M:%SZ")
    except (VerificationError, ValueError, x509.InvalidVersion, x509.DuplicateExtension):
        raise InvalidTimestamp("it is not a pinned authority's timestamp of this checkpoint") from None
