"""Logs why TLS handshakes fail. A client often shows no more than a closed connection."""

import math
import ssl
import time
from collections import Counter

import structlog

log = structlog.get_logger()

_QUIET_SECONDS = 60
_ADVICE = {
    "old_tls_version": "The client's TLS version is below tls.min_version. Upgrade it, or for TLS 1.2 set "
    "`tls: {min_version: '1.2'}` in cpod.yaml and restart.",
    "no_shared_cipher": "The client offers no cipher or signature that fits cpod's certificate. Upgrade it.",
    "certificate_not_trusted": "The client rejects cpod's certificate. Have it trust tls/ca.pem in the home, "
    "as `cpod run` does, and use a host name that the certificate has.",
    "certificate_expired": "The client finds a certificate expired. Check its clock, and run `cpod doctor`.",
    "client_certificate": "The client's own certificate has expired, or tls.client_ca does not vouch for it.",
    "closed_by_client": "The client hung up. Some do so when they do not trust tls/ca.pem in the home.",
    "other": "The client may not speak TLS.",
}
# By the end of OpenSSL's reason, whose start differs between versions.
_CAUSES = {
    "UNSUPPORTED_PROTOCOL": "old_tls_version",
    "VERSION_TOO_LOW": "old_tls_version",
    "ALERT_PROTOCOL_VERSION": "old_tls_version",
    "NO_SHARED_CIPHER": "no_shared_cipher",
    "NO_SHARED_SIGNATURE_ALGORITHMS": "no_shared_cipher",
    "NO_SUITABLE_SIGNATURE_ALGORITHM": "no_shared_cipher",
    "ALERT_UNKNOWN_CA": "certificate_not_trusted",
    "ALERT_CERTIFICATE_UNKNOWN": "certificate_not_trusted",
    "ALERT_BAD_CERTIFICATE": "certificate_not_trusted",
    "ALERT_CERTIFICATE_EXPIRED": "certificate_expired",
    "CERTIFICATE_VERIFY_FAILED": "client_certificate",
}


class HandshakeFailures:
    """Logs each cause at most once a minute, with the number of failures since its last line."""

    def __init__(self) -> None:
        self._logged_at: dict[str, float] = {}
        self._unlogged: Counter[str] = Counter()

    def note(self, error: OSError, address: str) -> None:
        reason = getattr(error, "reason", None) or type(error).__name__
        otherwise = "other" if isinstance(error, ssl.SSLError) else "closed_by_client"
        cause = next((cause for ending, cause in _CAUSES.items() if reason.endswith(ending)), otherwise)
        self._unlogged[cause] += 1
        if time.monotonic() - self._logged_at.get(cause, -math.inf) >= _QUIET_SECONDS:
            self._logged_at[cause] = time.monotonic()
            # Health checks and port scans hang up too.
            write = log.info if cause == otherwise else log.warning
            count, advice = self._unlogged.pop(cause), _ADVICE[cause]
            write(
                "tls_handshake_failed", cause=cause, reason=reason, client=address, count=count, advice=advice
            )
