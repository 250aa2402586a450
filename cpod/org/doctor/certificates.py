"""Checks that TLS towards clients and towards Salesforce works, and that no certificate expires soon."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from cpod import tls
from cpod.errors import CpodError
from cpod.home import Home
from cpod.org.doctor.findings import DoctorFinding, failure, warning

_WARN_BEFORE_EXPIRY = timedelta(days=30)
_NEW_CA = "Make a new CA with `cpod serve --new-ca`, and give it to the clients."


def check_tls(home: Home) -> Iterator[DoctorFinding]:
    config = home.config
    try:
        tls.server_context(home)
    except CpodError as error:
        yield failure("tls", str(error), "`cpod serve` cannot start until that is mended.")
    try:
        tls.upstream_context(config)
    except CpodError as error:
        yield failure("upstream_ca", str(error), "Correct upstream_ca in cpod.yaml.")
    if config.tls.cert:
        yield from _check_validity_period(config.tls.cert, "Renew it, and restart `cpod serve`.")
    yield from _check_validity_period(home.ca_file, _NEW_CA)
    for host in sorted(set(config.hosts) - set(tls.certified_hosts(home))):
        yield warning(host, "The local CA cannot vouch for it, so HTTPS_PROXY clients are refused.", _NEW_CA)
    if config.tls.min_version != "1.3":
        remedy = "Remove the setting once every client speaks TLS 1.3."
        yield warning("tls.min_version", "Clients may use TLS 1.2.", remedy)
    if config.upstream.startswith("http:"):
        yield warning(config.upstream, "The upstream has no TLS.", "Use this for a local sandbox only.")


def _check_validity_period(file: Path, remedy: str) -> Iterator[DoctorFinding]:
    try:
        chain = x509.load_pem_x509_certificates(file.read_bytes())
    except (OSError, ValueError):
        yield failure(str(file), "It is missing, or holds no PEM certificate.", remedy)
        return
    now, end = datetime.now(UTC), min(certificate.not_valid_after_utc for certificate in chain)
    if end < now:
        yield failure(str(file), f"It expired on {end:%Y-%m-%d}.", remedy)
    elif chain[0].not_valid_before_utc > now:
        yield failure(str(file), "It is not valid yet.", "Check this machine's clock.")
    elif end - now < _WARN_BEFORE_EXPIRY:
        yield warning(str(file), f"It expires on {end:%Y-%m-%d}.", remedy)
