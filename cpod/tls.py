"""TLS towards clients and towards Salesforce, and the local certificate authority."""

import ipaddress
import secrets
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cpod.config import Config
from cpod.errors import CpodError
from cpod.home import Home
from cpod.textfile import write_private

_CA_LIFE = timedelta(days=3650)
_SERVER_LIFE = timedelta(days=397)
_RENEW_WITHIN = timedelta(days=90)
_CLOCK_SKEW = timedelta(days=1)
_ADDRESSES = ("127.0.0.1", "::1")
_VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}


def create_local_ca(home: Home) -> None:
    """Makes a CA that can vouch for this machine's loopback names only, and a server certificate from it."""
    home.ca_file.parent.mkdir(mode=0o700, exist_ok=True)
    key = ec.generate_private_key(ec.SECP256R1())
    name = _name(f"cpod local CA {secrets.token_hex(4)}")
    networks = [x509.IPAddress(ipaddress.ip_network(address)) for address in _ADDRESSES]
    certificate = (
        _draft(name, name, key, _CA_LIFE, is_ca=True)
        .add_extension(x509.NameConstraints([x509.DNSName("localhost"), *networks], None), critical=True)
        .sign(key, hashes.SHA256())
    )
    write_private(_ca_key_file(home), _key_pem(key))
    write_private(home.ca_file, certificate.public_bytes(serialization.Encoding.PEM).decode())
    _issue_server_certificate(home)


def server_context(home: Home) -> ssl.SSLContext:
    """Serves the operator's certificate if one is configured, else the local one, renewed if it is due."""
    settings = home.config.tls
    if settings.cert is None and _is_due(_server_file(home)):
        _issue_server_certificate(home)
    certificate = settings.cert or _server_file(home)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = _VERSIONS[settings.min_version]
    try:
        # The empty password keeps OpenSSL from prompting on a terminal that may not be there.
        context.load_cert_chain(certificate, settings.key, password="")
    except OSError as error:
        raise CpodError(
            f"Cannot serve TLS with {certificate} and {settings.key or 'its key'}: {error.strerror}. "
            "They must be a PEM certificate and its own key, without a passphrase."
        ) from None
    return context


def upstream_context(config: Config) -> ssl.SSLContext:
    """Verifies the upstream against `upstream_ca` alone if that is set, else against the system's roots."""
    try:
        context = ssl.create_default_context(cafile=config.upstream_ca)
    except OSError as error:
        raise CpodError(
            f"Cannot read PEM certificates from the upstream CA file {config.upstream_ca}: {error.strerror}."
        ) from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    return context


def _ca_key_file(home: Home) -> Path:
    return home.ca_file.with_name("ca.key")


def _server_file(home: Home) -> Path:
    """Key and certificate share a file, so that one rename renews both."""
    return home.ca_file.with_name("server.pem")


def _is_due(file: Path) -> bool:
    try:
        certificate = x509.load_pem_x509_certificate(file.read_bytes())
    except (OSError, ValueError):
        return True
    return certificate.not_valid_after_utc - datetime.now(UTC) < _RENEW_WITHIN


def _issue_server_certificate(home: Home) -> None:
    advice = "Restore that folder, or set tls.cert and tls.key in cpod.yaml."
    try:
        ca = x509.load_pem_x509_certificate(home.ca_file.read_bytes())
        ca_key = serialization.load_pem_private_key(_ca_key_file(home).read_bytes(), None)
    except (OSError, ValueError, TypeError):
        raise CpodError(f"The local CA in {home.ca_file.parent} is missing or damaged. {advice}") from None
    if not isinstance(ca_key, ec.EllipticCurvePrivateKey) or ca_key.public_key() != ca.public_key():
        raise CpodError(f"The key in {home.ca_file.parent} is not that of the local CA. {advice}")
    key = ec.generate_private_key(ec.SECP256R1())
    addresses = [x509.IPAddress(ipaddress.ip_address(address)) for address in _ADDRESSES]
    certificate = (
        _draft(_name("localhost"), ca.subject, key, _SERVER_LIFE, is_ca=False)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost"), *addresses]), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()), critical=False
        )
        .sign(ca_key, hashes.SHA256())
    )
    write_private(
        _server_file(home), certificate.public_bytes(serialization.Encoding.PEM).decode() + _key_pem(key)
    )


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta, *, is_ca: bool
) -> x509.CertificateBuilder:
    start = datetime.now(UTC) - _CLOCK_SKEW
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + life)
        .add_extension(x509.BasicConstraints(ca=is_ca, path_length=0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _key_pem(key: ec.EllipticCurvePrivateKey) -> str:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()
