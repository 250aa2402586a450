"""Checks an RFC 3161 timestamp against pinned certificates. No I/O."""

import hashlib
from collections.abc import Sequence
from typing import Annotated

from cryptography import x509
from cryptography.hazmat import asn1
from rfc3161_client import TimeStampResponse, VerificationError, VerifierBuilder, decode_timestamp_response

from cpod_keystore.protocol.formats import Checkpoint

_GRANTED = 0
_HASHES = {
    "2.16.840.1.101.3.4.2.1": "sha256",
    "2.16.840.1.101.3.4.2.2": "sha384",
    "2.16.840.1.101.3.4.2.3": "sha512",
}
_BAD_CERTIFICATE = (ValueError, x509.InvalidVersion, x509.DuplicateExtension)


class InvalidTimestamp(ValueError):
    """A timestamp was refused. The message says why, as the end of a sentence."""


# A TimeStampResp, as far as it takes to reach the status and the certificates (RFC 3161 and RFC 5652).


@asn1.sequence
class _Status:
    code: int
    texts: list[str] | None
    failure: asn1.BitString | None


@asn1.sequence
class _SignedData:
    version: int
    digest_algorithms: asn1.TLV
    content: asn1.TLV
    certificates: Annotated[list[asn1.TLV] | None, asn1.Implicit(0)]
    revocation_lists: Annotated[list[asn1.TLV] | None, asn1.Implicit(1)]
    signers: asn1.TLV


@asn1.sequence
class _Token:
    content_type: x509.ObjectIdentifier
    signed_data: Annotated[_SignedData, asn1.Explicit(0)]


@asn1.sequence
class _Response:
    status: _Status
    token: _Token | None


def verify_timestamp(
    response: str, checkpoint: Checkpoint, authorities: Sequence[str], nonce: int | None = None
) -> str:
    """Returns the time by which a pinned authority says that the checkpoint existed, or raises.

    `response` and the certificates in `authorities` are DER, in hex.
    """
    return verify_timestamp_of(checkpoint.to_json().encode(), response, authorities, nonce)


def verify_timestamp_of(
    message: bytes, response: str, authorities: Sequence[str], nonce: int | None = None
) -> str:
    """The same for any message."""
    try:
        stamp = _decode(bytes.fromhex(response))
        info = stamp.tst_info
        algorithm, imprint = info.message_imprint.hash_algorithm.dotted_string, info.message_imprint.message
        time, answered = info.gen_time.strftime("%Y-%m-%dT%H:%M:%SZ"), info.nonce
    except InvalidTimestamp:
        raise
    except ValueError:
        raise InvalidTimestamp("it cannot be read as an RFC 3161 response") from None
    if algorithm not in _HASHES:
        raise InvalidTimestamp("its hash is none of SHA-256, SHA-384 and SHA-512")
    if imprint != hashlib.new(_HASHES[algorithm], message).digest():
        raise InvalidTimestamp("it is a timestamp of something other than this checkpoint")
    if nonce is not None and answered != nonce:
        raise InvalidTimestamp("it answers another request")
    roots = _load_certificates(authorities)
    try:
        VerifierBuilder(roots=roots, nonce=nonce).build().verify_message(stamp, message)
    except (VerificationError, *_BAD_CERTIFICATE):
        raise InvalidTimestamp("it has no valid signature of a pinned authority") from None
    return time


def _decode(der: bytes) -> TimeStampResponse:
    """Reads a response, whatever the order of its certificates.

    DER wants a set sorted, and rfc3161-client insists. Authorities such as DigiCert send the chain in its own
    order. The signature does not cover these sets, so sorting them changes nothing that it vouches for.
    """
    response = asn1.decode_der(_Response, der)
    if response.status.code != _GRANTED or response.token is None:
        raise InvalidTimestamp("the authority did not grant it")
    for members in (response.token.signed_data.certificates, response.token.signed_data.revocation_lists):
        encoded = list(map(_encode, members or ()))
        der = der.replace(b"".join(encoded), b"".join(sorted(encoded)), 1)
    return decode_timestamp_response(der)


def _encode(value: asn1.TLV) -> bytes:
    """cryptography 48 cannot encode a TLV, so this changes the tag of an octet string with its content."""
    return value.tag_bytes + asn1.encode_der(bytes(value.data))[1:]


def _load_certificates(authorities: Sequence[str]) -> list[x509.Certificate]:
    try:
        return [x509.load_der_x509_certificate(bytes.fromhex(der)) for der in authorities]
    except _BAD_CERTIFICATE:
        raise InvalidTimestamp("a pinned authority's certificate cannot be read") from None
