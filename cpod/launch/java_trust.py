"""Java's trust stores. A JVM uses only one, so cpod's must repeat the certificates of the usual one."""

import io
import re
import shutil
import struct
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

# Each overrides those before it. Start-up scripts put JAVA_OPTS on the command line.
OPTION_VARIABLES = ("JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "JAVA_OPTS", "_JAVA_OPTIONS")
_JKS_VERSION_2 = bytes.fromhex("feedfeed00000002")
_JKS_PRIVATE_KEY = 1


def usual_certificates(environment: Mapping[str, str]) -> list[bytes]:
    """Returns in DER what Java trusts without cpod. It is empty if there is no store that can be read."""
    options = " ".join(environment.get(name, "") for name in OPTION_VARIABLES)
    password = _property(options, "javax.net.ssl.trustStorePassword")
    files = [Path(named)] if (named := _property(options, "javax.net.ssl.trustStore")) else []
    homes = [Path(environment["JAVA_HOME"])] if environment.get("JAVA_HOME") else []
    if java := shutil.which("java", path=environment.get("PATH")):
        homes.append(Path(java).resolve().parent.parent)
    folders = [home / folder for home in homes for folder in ("lib/security", "jre/lib/security")]
    for file in [*files, *(folder / name for folder in folders for name in ("jssecacerts", "cacerts"))]:
        with suppress(OSError, ValueError, struct.error):
            return _read_store(file.read_bytes(), password)
    return []


def trust_store(certificates: Iterable[bytes]) -> bytes:
    """Returns a PKCS #12 trust store of certificates in DER. It has no password, since it has no secret."""
    entries = []
    with warnings.catch_warnings(action="ignore"):  # Some old roots break today's rules for serial numbers.
        for number, der in enumerate(dict.fromkeys(certificates)):
            with suppress(ValueError):
                entries.append(pkcs12.PKCS12Certificate(x509.load_der_x509_certificate(der), b"%d" % number))
    return pkcs12.serialize_java_truststore(entries, serialization.NoEncryption())


def _property(options: str, name: str) -> str | None:
    """Returns the last value that JVM options give to a system property."""
    words = [re.sub(r"""(["'])(.*?)\1""", r"\2", word) for word in split_options(options)]
    values = [word.partition("=")[2] for word in words if word.startswith(f"-D{name}=")]
    return values[-1] if values else None


def split_options(options: str) -> list[str]:
    """Splits JVM options at the spaces that are outside quotes."""
    return re.findall(r"""(?:"[^"]*"|'[^']*'|\S)+""", options)


def _read_store(content: bytes, password: str | None) -> list[bytes]:
    if content.startswith(_JKS_VERSION_2):
        return _read_jks(io.BytesIO(content.removeprefix(_JKS_VERSION_2)))
    with warnings.catch_warnings(action="ignore"):
        store = pkcs12.load_pkcs12(content, password.encode() if password else None)
    return [each.certificate.public_bytes(serialization.Encoding.DER) for each in store.additional_certs]


def _read_jks(stream: io.BytesIO) -> list[bytes]:
    """Returns the trusted certificates in Java's own format, which does not encrypt them."""

    def number(layout: str) -> int:
        return int(struct.unpack(layout, stream.read(struct.calcsize(layout)))[0])

    def certificate() -> bytes:
        stream.read(number(">H"))  # Its type, which is X.509.
        return stream.read(number(">I"))

    found = []
    for _ in range(number(">I")):
        kind = number(">I")
        stream.read(number(">H") + 8)  # The alias and the date.
        if kind == _JKS_PRIVATE_KEY:
            stream.read(number(">I"))
            for _ in range(number(">I")):
                certificate()
        else:
            found.append(certificate())
    return found
