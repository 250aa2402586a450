"""The environment variables that send a program's Salesforce traffic to cpod, and the files they name."""

import hashlib
import json
import re
import shlex
import ssl
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from urllib.parse import quote

import certifi

from cpod import company_proxy
from cpod.company_proxy import HttpProxy
from cpod.launch import java_trust
from cpod.launch.hosts import GuardedHosts
from cpod_keystore.disk import replacing

_PROXY_VARIABLES = (
    "https_proxy",
    "HTTPS_PROXY",
    "http_proxy",
    "HTTP_PROXY",
    company_proxy.OWN_PROXY_VARIABLE,
)
# Other spellings, which some clients prefer to the usual ones. They are changed only where they are set.
_OTHER_PROXY = re.compile(r"(npm_config_|yarn_|global_agent_)?(https?|all)[_-]proxy|npm_config_proxy", re.I)
_OTHER_NO_PROXY = re.compile(r"(npm_config_|yarn_|global_agent_)?no[_-]?proxy", re.I)
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
_SYSTEM_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
)
_FILE_PREFIX = "cpod-client-"


@dataclass(frozen=True, slots=True)
class SameAs:
    """The value that another variable has before any is changed. It may hold a password."""

    variable: str


Variables = dict[str, str | SameAs]


def client_variables(
    environment: Mapping[str, str], proxy: HttpProxy, hosts: GuardedHosts, ca_file: Path, folder: Path
) -> Variables:
    """Returns the variables to set in `environment`. The files that they name are written to `folder`."""
    ca = certificates_in([ca_file])
    return {
        **_kept_variables(environment),
        **_proxy_variables(environment, proxy, hosts),
        **_bundle_variables(environment, ca, folder),
        "NODE_OPTIONS": _node_options(environment, proxy, hosts, folder),
        **_java_variables(environment, proxy, hosts, ca, folder),
    }


def applied(variables: Variables, environment: Mapping[str, str]) -> dict[str, str]:
    """Returns the environment with the variables set."""
    return dict(environment) | {
        name: environment[value.variable] if isinstance(value, SameAs) else value
        for name, value in variables.items()
    }


def as_shell_commands(variables: Variables) -> str:
    """Returns lines for a POSIX shell, without the names that it cannot set."""
    return "\n".join(
        f'export {name}="${value.variable}"'
        if isinstance(value, SameAs)
        else f"export {name}={shlex.quote(value)}"
        for name, value in variables.items()
        if name.isidentifier()
    )


def _kept_variables(environment: Mapping[str, str]) -> Variables:
    """Keeps the company proxy's settings for cpod's own commands. They must be set before the others."""
    names = {setting: company_proxy.variable_of(setting, environment) for setting in company_proxy.SETTINGS}
    return {
        company_proxy.KEPT_PREFIX + setting: SameAs(name) if name else "" for setting, name in names.items()
    }


def _proxy_variables(environment: Mapping[str, str], proxy: HttpProxy, hosts: GuardedHosts) -> Variables:
    url = proxy.url
    if proxy.credentials:
        url = url.replace("//", f"//{quote(proxy.credentials, safe=':')}@")
    proxies = [*_PROXY_VARIABLES, *filter(_OTHER_PROXY.fullmatch, environment)]
    exceptions = ["no_proxy", "NO_PROXY", *filter(_OTHER_NO_PROXY.fullmatch, environment)]
    return {
        **dict.fromkeys(proxies, url),
        **dict.fromkeys(exceptions, ",".join(_exceptions(environment, hosts))),
    }


def _exceptions(environment: Mapping[str, str], hosts: GuardedHosts) -> list[str]:
    """Returns the hosts that need no proxy: this machine and the user's own, but none that is guarded."""
    listed = [environment.get(name, "") for name in company_proxy.SETTINGS["NO_PROXY"]]
    entries = company_proxy.entries_of(",".join([*listed, "localhost,127.0.0.1"]))
    return [entry for entry in dict.fromkeys(entries) if not hosts.may_be_meant_by(entry)]


def _bundle_variables(environment: Mapping[str, str], ca: list[bytes], folder: Path) -> Variables:
    """Gives each kind of client what it trusted before, and the local CA."""

    def given(*names: str) -> list[str]:
        return [environment[name] for name in names if environment.get(name)]

    trusted = {
        "REQUESTS_CA_BUNDLE": given("REQUESTS_CA_BUNDLE") or given("CURL_CA_BUNDLE") or [certifi.where()],
        "CURL_CA_BUNDLE": given("CURL_CA_BUNDLE")
        or given("SSL_CERT_FILE", "SSL_CERT_DIR")
        or [_system_bundle()],
        "SSL_CERT_FILE": given("SSL_CERT_FILE") or [_system_bundle()],
        "NODE_EXTRA_CA_CERTS": given("NODE_EXTRA_CA_CERTS"),
    }
    variables: Variables = {}
    for name, paths in trusted.items():
        certificates = dict.fromkeys([*certificates_in(map(Path, paths)), *ca])
        variables[name] = _write(
            folder, "".join(map(ssl.DER_cert_to_PEM_cert, certificates)).encode(), ".pem"
        )
    return variables


def _system_bundle() -> str:
    files = (ssl.get_default_verify_paths().openssl_cafile, *_SYSTEM_BUNDLES)
    return next((file for file in files if Path(file).is_file()), certifi.where())


def certificates_in(paths: Iterable[Path]) -> list[bytes]:
    """Returns in DER the certificates of PEM files, or of folders of them. It skips what it cannot read."""
    found = []
    for path in paths:
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            with suppress(OSError, ValueError):
                found += [ssl.PEM_cert_to_DER_cert(pem.decode()) for pem in _PEM.findall(file.read_bytes())]
    return found


def _node_options(environment: Mapping[str, str], proxy: HttpProxy, hosts: GuardedHosts, folder: Path) -> str:
    settings = json.dumps({"host": proxy.host, "port": proxy.port, "guarded": hosts.pattern})
    script = resources.files(__package__).joinpath("preload.cjs").read_text().replace("SETTINGS", settings)
    file = re.sub(r'(["\\])', r"\\\1", _write(folder, script.encode(), ".cjs"))
    ours = rf'--require "(\\.|[^"\\])*/{_FILE_PREFIX}\w+\.cjs" ?'
    return f'--require "{file}" {re.sub(ours, "", environment.get("NODE_OPTIONS", ""))}'.strip()


def _java_variables(
    environment: Mapping[str, str], proxy: HttpProxy, hosts: GuardedHosts, ca: list[bytes], folder: Path
) -> Variables:
    usual = java_trust.usual_certificates(environment) or certificates_in([Path(_system_bundle())])
    certificates = list(dict.fromkeys([*usual, *ca]))
    store = _write(folder, java_trust.trust_store(certificates), ".p12", identity=b"".join(certificates))
    # To a list that is not empty, Java adds this machine.
    exceptions = [] if hosts.local_ports else _exceptions(environment, hosts)
    properties = {
        "https.proxyHost": proxy.host,
        "https.proxyPort": str(proxy.port),
        "http.proxyHost": proxy.host,
        "http.proxyPort": str(proxy.port),
        "http.nonProxyHosts": "|".join(f"*{each}" if each[0] == "." else each for each in exceptions),
        "javax.net.ssl.trustStore": store,
        "javax.net.ssl.trustStoreType": "PKCS12",
        "javax.net.ssl.trustStorePassword": "",
    }
    replaced = tuple(f"-D{name}=" for name in properties)
    options = {
        name: [
            each for each in java_trust.split_options(given) if not each.lstrip("\"'").startswith(replaced)
        ]
        for name in java_trust.OPTION_VARIABLES
        if (given := environment.get(name))
    }
    ours = [f"-D{name}={_quoted_for_java(value)}" for name, value in properties.items()]
    options.setdefault("JAVA_TOOL_OPTIONS", []).extend(ours)
    return {name: " ".join(words) for name, words in options.items()}


def _quoted_for_java(value: str) -> str:
    """A JVM reads quotes in its options as a shell does, but has no backslash."""
    return shlex.quote(value) if re.search(r"""[\s"']""", value) else value


def _write(folder: Path, content: bytes, suffix: str, identity: bytes | None = None) -> str:
    """Writes a file that is named after its content, so that one shell's settings never change another's."""
    file = folder / f"{_FILE_PREFIX}{hashlib.sha256(identity or content).hexdigest()[:16]}{suffix}"
    if not file.exists():
        with replacing(file, durable=False) as stream:
            stream.write(content)
    return str(file)
