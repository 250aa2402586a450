"""Mutual TLS 1.3 between pinned, self-signed certificates. No authority and no host name is trusted."""

import hashlib
import ssl
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from pydantic import AfterValidator, Field

from cpod_keystore import disk

# Certificates never expire: trust in one ends when its pin is removed. With an expiry date, a wrong clock
# or a forgotten renewal would put every key out of reach.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def _checked_certificate(certificate: str) -> str:
    try:
        x509.load_der_x509_certificate(bytes.fromhex(certificate))
    except (ValueError, x509.InvalidVersion):
        raise ValueError("not an X.509 certificate") from None
    return certificate


Certificate = Annotated[
    str, Field(pattern=r"^[0-9a-f]+$", max_length=8192), AfterValidator(_checked_certificate)
]
"""DER, in hex."""


def create_identity(file: Path) -> None:
    """Writes a new private key and its certificate, whole or not at all."""
    key = Ed25519PrivateKey.generate()
    # OpenSSL looks pinned certificates up by name, so no two may share one.
    label = hashlib.sha256(key.public_key().public_bytes_raw()).hexdigest()[:32]
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"cpod {label}")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, None)
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    disk.write_atomically(file, (private + certificate.public_bytes(pem)).decode())


def certificate_in(file: Path) -> str:
    """The certificate in a file from `create_identity`, as a `Certificate`."""
    try:
        certificate = x509.load_pem_x509_certificate(file.read_bytes())
    except ValueError:
        raise OSError(f"{file} holds no certificate") from None
    return certificate.public_bytes(serialization.Encoding.DER).hex()


def pinned_context(identity: Path, pinned: Iterable[str], *, server: bool) -> ssl.SSLContext:
    """A TLS context that presents `identity` and trusts only the pinned certificates.

    After the handshake, callers also compare `peer_certificate` with their pins.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    if server:
        context.num_tickets = 0
    context.load_cert_chain(identity)
    for certificate in pinned:
        context.load_verify_locations(cadata=bytes.fromhex(certificate))
    return context


def peer_certificate(connection: ssl.SSLSocket) -> str:
    return (connection.getpeercert(binary_form=True) or b"").hex()
