"""The ways to log in to an org. Secrets come from the environment or a prompt, never from arguments."""

import getpass
import os
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

import jwt

from cpod.config import Config
from cpod.errors import CpodError
from cpod.files.textfile import read_text

_PREFIX = "CPOD_SF_"
# For each login method, the variable that only it uses, and which therefore selects it.
_METHODS = {"token": "ACCESS_TOKEN", "client": "CLIENT_SECRET", "jwt": "JWT_KEY", "sf": "AUTH_URL"}
_AUTH_URL = re.compile(r"force://([^:@\s]+):([^:@\s]*):([^:@\s]+)@(?:https?://)?([\w.-]+)(?::\d+)?/?")
_MAX_CHARACTERS = 8192
_ASSERTION_SECONDS = 180


@dataclass(frozen=True, slots=True)
class Login:
    """The credentials for an org: either an access token, or a way to get one.

    `grant` returns the form to post to the OAuth token endpoint. It is called for every login, so a `Login`
    that has it can renew an expired session, while one with only a `token` cannot.
    """

    token: str | None = field(default=None, repr=False)
    grant: Callable[[], dict[str, str]] | None = field(default=None, repr=False)


def find_login(config: Config, method: str | None = None) -> Login:
    """Builds a login from the CPOD_SF_ environment variables.

    `method` is "token", "client", "jwt" or "sf". Without it, the variables that are set decide. If standard
    input is a terminal, the user is prompted for a missing value.
    """
    match method or _method_in_environment():
        case "token":
            return Login(token=_read_setting("ACCESS_TOKEN"))
        case "client":
            client = {
                "client_id": _read_setting("CLIENT_ID"),
                "client_secret": _read_setting("CLIENT_SECRET"),
            }
            return Login(grant=lambda: {"grant_type": "client_credentials", **client})
        case "jwt":
            return _jwt_login(config)
        case "sf":
            return _auth_url_login(config)
    raise CpodError(f"The login method must be one of {', '.join(_METHODS)}.")


def is_login_configured() -> bool:
    """Whether the environment has the variable of some login method."""
    return any(os.environ.get(_PREFIX + name) for name in _METHODS.values())


def _method_in_environment() -> str:
    found = [method for method, name in _METHODS.items() if os.environ.get(_PREFIX + name)]
    if len(found) > 1:
        names = " and ".join(_PREFIX + _METHODS[method] for method in found)
        raise CpodError(f"{names} are set. Unset all but one, or choose with --login.")
    if not found and not sys.stdin.isatty():
        names = ", ".join(_PREFIX + name for name in _METHODS.values())
        raise CpodError(f"This needs a Salesforce login. Set one of {names}.")
    return found[0] if found else "token"


def _read_setting(name: str) -> str:
    """Returns the variable CPOD_SF_<name>, or prompts for it."""
    text = os.environ.get(_PREFIX + name, "").strip()
    if not text and sys.stdin.isatty():
        text = getpass.getpass(f"{_PREFIX}{name} (not shown): ").strip()
    if not text:
        raise CpodError(f"This login needs {_PREFIX}{name}. Set it in the environment.")
    if len(text) > _MAX_CHARACTERS or not text.isprintable():
        raise CpodError(f"{_PREFIX}{name} must be one line of at most {_MAX_CHARACTERS} characters.")
    return text


def _jwt_login(config: Config) -> Login:
    host = urlsplit(config.upstream).hostname or ""
    is_test_org = ".sandbox." in host or ".scratch." in host
    audience = f"https://{'test' if is_test_org else 'login'}.salesforce.com"
    claims = {
        "iss": _read_setting("CLIENT_ID"),
        "sub": _read_setting("USERNAME"),
        "aud": os.environ.get(f"{_PREFIX}JWT_AUDIENCE") or audience,
    }
    # The message does not quote the variable, since it may hold the key itself by mistake.
    unusable = CpodError(
        f"{_PREFIX}JWT_KEY must name a readable PEM file with an unencrypted RSA private key."
    )
    try:
        key = read_text(Path(_read_setting("JWT_KEY")).expanduser())
    except (CpodError, OSError):
        raise unusable from None

    def grant() -> dict[str, str]:
        try:
            assertion = jwt.encode({**claims, "exp": int(time.time()) + _ASSERTION_SECONDS}, key, "RS256")
        except (jwt.PyJWTError, ValueError, TypeError, AttributeError):
            raise unusable from None
        return {"grant_type": "urn:ietf:params:oauth:grant-type:jwt-bearer", "assertion": assertion}

    return Login(grant=grant)


def _auth_url_login(config: Config) -> Login:
    """Builds a login from the refresh token in an auth URL of Salesforce's `sf` command."""
    parts = _AUTH_URL.fullmatch(_read_setting("AUTH_URL"))
    if parts is None:
        raise CpodError(f"{_PREFIX}AUTH_URL must be an `sf` auth URL: force://CLIENT:SECRET:TOKEN@HOST.")
    client_id, secret, refresh_token, host = parts.groups()
    if host.lower() not in config.hosts:
        raise CpodError(f"{_PREFIX}AUTH_URL is for {host}, but this home serves {config.upstream}.")
    form = {"grant_type": "refresh_token", "client_id": client_id, "refresh_token": refresh_token}
    return Login(grant=lambda: form | ({"client_secret": secret} if secret else {}))
