"""TLS towards clients and towards Salesforce, and the local certificate authority.

The local CA signs two certificates: one for loopback, which is served unless another is configured, and one
for Salesforce's host names, which is served inside the tunnels of clients that use cpod as their HTTPS_PROXY.
"""

import ipaddress
import secrets
import ssl
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cpod.config import Config
from cpod.errors import CpodError
from cpod.files.textfile import read_text
from cpod.home import Home
from cpod_keystore.disk import write_atomically

_CA_LIFE = timedelta(days=3650)
_SERVER_LIFE = timedelta(days=397)
_RENEW_WITHIN = timedelta(days=90)
_CLOCK_SKEW = timedelta(days=1)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}


def create_local_ca(home: Home) -> None:
    """Makes a CA that can vouch only for loopback and the configured hosts. It replaces any earlier one."""
    home.ca_file.parent.mkdir(mode=0o700, exist_ok=True)
    key = ec.generate_private_key(ec.SECP256R1())
    name = _name(f"cpod local CA {secrets.token_hex(4)}")
    permitted = _subtrees([*_LOOPBACK, *home.config.hosts])
    certificate = (
        _unsigned_certificate(name, name, key, _CA_LIFE, is_ca=True)
        .add_extension(x509.NameConstraints(permitted, None), critical=True)
        .sign(key, hashes.SHA256())
    )
    write_atomically(_ca_key_file(home), _key_pem(key))
    write_atomically(home.ca_file, certificate.public_bytes(serialization.Encoding.PEM).decode())
    _issue_certificate(home, _server_file(home), _LOOPBACK)
    _issue_certificate(home, _tunnel_file(home), home.config.hosts)


def server_context(home: Home) -> ssl.SSLContext:
    """Returns the context for direct clients, with the configured certificate or else the local one.

    The local one is renewed first if it is due.
    """
    settings = home.config.tls
    if settings.cert is None:
        refuse_expired_ca(home.ca_file)
        if _needs_renewal(_server_file(home), _LOOPBACK):
            _issue_certificate(home, _server_file(home), _LOOPBACK)
    return _serving_context(home, settings.cert or _server_file(home), settings.key)


def certified_hosts(home: Home) -> tuple[str, ...]:
    """Returns the configured hosts that the local CA was made for. Its constraints cannot change later."""
    permitted = _permitted_subtrees(home.ca_file)
    return tuple(host for host in home.config.hosts if _subtrees([host])[0] in permitted)


def remote_hosts_of_ca(ca_file: Path) -> list[str]:
    """Returns the host names, other than this machine's, for which a local CA can vouch."""
    names = [each.value for each in _permitted_subtrees(ca_file) if isinstance(each, x509.DNSName)]
    return [name for name in names if name not in _LOOPBACK]


def _permitted_subtrees(ca_file: Path) -> list[x509.GeneralName]:
    try:
        ca = x509.load_pem_x509_certificate(ca_file.read_bytes())
        return ca.extensions.get_extension_for_class(x509.NameConstraints).value.permitted_subtrees or []
    except (OSError, ValueError, x509.ExtensionNotFound):
        return []


def refuse_expired_ca(ca_file: Path) -> None:
    """Raises an error if a local CA has expired, since no client would then accept its certificates."""
    try:
        end = x509.load_pem_x509_certificate(ca_file.read_bytes()).not_valid_after_utc
    except (OSError, ValueError):
        return
    if end < datetime.now(UTC):
        raise CpodError(
            f"The local CA in {ca_file} expired on {end:%Y-%m-%d}. "
            "Make a new one with `cpod serve --new-ca`, and give clients the new ca.pem."
        )


def tunnel_context(home: Home, hosts: Sequence[str]) -> ssl.SSLContext:
    """Returns the context that answers as `hosts` inside a tunnel. Only the local CA can vouch for that."""
    if _needs_renewal(_tunnel_file(home), hosts):
        _issue_certificate(home, _tunnel_file(home), hosts)
    return _serving_context(home, _tunnel_file(home), None)


def served_files(home: Home) -> list[Path]:
    """Returns every file that goes into the contexts for clients."""
    settings = home.config.tls
    return [*_certificate_files(home).values(), *filter(None, (settings.key, settings.client_ca))]


def certificate_expiries(home: Home) -> dict[str, float]:
    """Returns when the "server", "tunnel" and "ca" certificates expire, in Unix time, if they can be read."""
    found = {}
    for name, file in _certificate_files(home).items():
        with suppress(OSError, ValueError):
            found[name] = x509.load_pem_x509_certificate(file.read_bytes()).not_valid_after_utc.timestamp()
    return found


def _certificate_files(home: Home) -> dict[str, Path]:
    server = home.config.tls.cert or _server_file(home)
    return {"server": server, "tunnel": _tunnel_file(home), "ca": home.ca_file}


def _serving_context(home: Home, certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = _VERSIONS[home.config.tls.min_version]
    try:
        # The empty password keeps OpenSSL from prompting on a terminal that may not be there.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise CpodError(
            f"Cannot serve TLS with {certificate} and {key or 'its key'}: {error.strerror}. "
            "They must be a PEM certificate and its own key, without a passphrase."
        ) from None
    if client_ca := home.config.tls.client_ca:
        _ask_for_certificates(context, client_ca)
    return context


def _ask_for_certificates(context: ssl.SSLContext, trusted: Path) -> None:
    """Asks clients for a certificate, which they need not show. `trusted` has CAs or clients' own ones."""
    try:
        context.load_verify_locations(trusted)
    except OSError as error:
        raise CpodError(
            f"Cannot read PEM certificates from tls.client_ca, {trusted}: {error.strerror}."
        ) from None
    context.verify_mode = ssl.CERT_OPTIONAL
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN


def certificate_fingerprint(file: Path) -> str:
    """Returns the SHA-256 of the first certificate in a PEM file, in hex. Refuses an expired one."""
    try:
        certificate = x509.load_pem_x509_certificate(read_text(file).encode())
    except ValueError:
        raise CpodError(
            f"{file} holds no PEM certificate. Give the client's certificate, not its key."
        ) from None
    if certificate.not_valid_after_utc < datetime.now(UTC):
        raise CpodError(f"The certificate in {file} has expired. Renew it first.")
    return certificate.fingerprint(hashes.SHA256()).hex()


def upstream_context(config: Config) -> ssl.SSLContext:
    """Returns the context that verifies Salesforce: by `upstream_ca` alone if set, else by system roots."""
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
    """Returns the file of the local certificate. Its key is in it too, so that one rename renews both."""
    return home.ca_file.with_name("server.pem")


def _tunnel_file(home: Home) -> Path:
    return home.ca_file.with_name("tunnel.pem")


def _needs_renewal(file: Path, hosts: Iterable[str]) -> bool:
    """Whether a local certificate is missing, damaged, near its end, or for other hosts."""
    try:
        certificate = x509.load_pem_x509_certificate(file.read_bytes())
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (OSError, ValueError, x509.ExtensionNotFound):
        return True
    is_ending = certificate.not_valid_after_utc - datetime.now(UTC) < _RENEW_WITHIN
    return is_ending or set(names) != set(map(_general_name, hosts))


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _subtrees(hosts: Iterable[str]) -> list[x509.GeneralName]:
    return [
        x509.IPAddress(ipaddress.ip_network(name.value)) if isinstance(name, x509.IPAddress) else name
        for name in dict.fromkeys(map(_general_name, hosts))
    ]


def _issue_certificate(home: Home, file: Path, hosts: Iterable[str]) -> None:
    """Writes a new key, and a certificate of it for `hosts` that the local CA signs, to `file`."""
    advice = "Restore that folder, or make a new CA with `cpod serve --new-ca`."
    try:
        ca = x509.load_pem_x509_certificate(home.ca_file.read_bytes())
        ca_key = serialization.load_pem_private_key(_ca_key_file(home).read_bytes(), None)
    except (OSError, ValueError, TypeError):
        raise CpodError(f"The local CA in {home.ca_file.parent} is missing or damaged. {advice}") from None
    if not isinstance(ca_key, ec.EllipticCurvePrivateKey) or ca_key.public_key() != ca.public_key():
        raise CpodError(f"The key in {home.ca_file.parent} is not that of the local CA. {advice}")
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = (
        _unsigned_certificate(_name("cpod proxy"), ca.subject, key, _SERVER_LIFE, is_ca=False)
        .add_extension(x509.SubjectAlternativeName(map(_general_name, hosts)), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()), critical=False
        )
        .sign(ca_key, hashes.SHA256())
    )
    write_atomically(file, certificate.public_bytes(serialization.Encoding.PEM).decode() + _key_pem(key))


def _unsigned_certificate(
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
