"""Which headers go upstream, and what they change about a request."""

import re
from collections.abc import Collection, Iterable, Mapping

from cpod.errors import Refusal
from cpod.salesforce.allowed import Allowed, header_refusal

OVERRIDE = "x-http-method-override"
CLIENT_TOKEN = "cpod-token"  # noqa: S105
IDEMPOTENCY_KEY = "idempotency-key"
HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection", "te"}
    | {"trailer", "transfer-encoding", "upgrade", "content-length", "expect", "host", CLIENT_TOKEN}
)

# The headers that are forwarded. Salesforce ignores others, and they could carry a protected value.
# Range is left out on purpose, because a partial reply could cut a token in two.
_KNOWN = frozenset(
    {"accept", "accept-language", "authorization", "content-encoding", "content-type", "cookie", "user-agent"}
    | {"if-match", "if-none-match", "if-modified-since", "if-unmodified-since", "origin", "soapaction"}
    | {"x-prettyprint", "x-sfdc-session", "x-chatter-entity-encoding", "x-sfdc-request-id"}
    | {"sforce-auto-assign", "sforce-call-options", "sforce-duplicate-rule-header", "sforce-mru"}
    | {"sforce-query-options", "sforce-enable-pkchunking", "sforce-disable-batch-retry", "sforce-line-ending"}
    | {IDEMPOTENCY_KEY, "auth-request-type", "auth-verification-type", "uvid-hint", "client_id"}
    | {"x-connect-bearer-urls", "x-connect-theme", "cache-control"}
    | {"access-control-request-headers", "access-control-request-method"}
)
# The headers that decide how a request is read, and so may appear only once.
_SINGLE = frozenset(
    {"authorization", "x-sfdc-session", "content-type", "content-encoding", OVERRIDE, CLIENT_TOKEN}
)
_OTHER_OVERRIDES = frozenset({"x-http-method", "x-method-override"})
_OVERRIDABLE = frozenset({"GET", "POST", "PUT", "PATCH", "DELETE"})  # A reply to HEAD would not suit a POST.
_UNSENDABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]")
_UUID = re.compile(r"[0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
_GZIP = re.compile(r"(?:^|[\s,])gzip(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))")
# Data Loader copies each of Authorization and X-SFDC-Session into the other, with one more "Bearer" in front.
_CREDENTIAL = re.compile(r"(Bearer|OAuth) +(?:(?:Bearer|OAuth) +)?([\x21-\x7e]+)", re.IGNORECASE)


def read_headers(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Headers by lower-case name, with repeats joined. Refuses a repeat of one that must be single."""
    headers: dict[str, str] = {}
    for name, value in pairs:
        name = name.lower()
        if name not in headers:
            headers[name] = value
        elif name in _SINGLE:
            raise Refusal("CPOD_DUPLICATE_KEY", f"The {name} header appears twice.")
        else:
            headers[name] += f"; {value}" if name == "cookie" else f", {value}"
    return headers


def is_known(name: str) -> bool:
    """Whether Salesforce uses this header, so that cpod forwards it."""
    return name.lower() in _KNOWN or name.lower().startswith("x-sfdc-packageversion-")


def check_in_subrequest(headers: Mapping[str, object], allowed: Allowed) -> None:
    """Refuses a header of a subrequest that is neither known nor allowed."""
    for spelling, value in headers.items():
        name = spelling.lower()
        if name == IDEMPOTENCY_KEY:
            _check_idempotency_key(str(value), allowed)
        if name == OVERRIDE or name in _OTHER_OVERRIDES:
            raise Refusal("CPOD_UNKNOWN_HEADER", f"A subrequest cannot have {name}. Give its real method.")
        if not (is_known(name) or allowed.has_header(name)):
            raise header_refusal(name)


def for_upstream(headers: dict[str, str], allowed: Allowed, *, everything: bool = False) -> dict[str, str]:
    """The headers to forward: the known and allowed ones, or with `everything` all but those for this hop.

    cpod must read the reply, so it offers only gzip, and only if the client accepts that too.
    """
    kept = {
        name: value
        for name, value in headers.items()
        if name in _KNOWN
        or (name not in HOP_BY_HOP and (everything or is_known(name) or allowed.has_header(name)))
    }
    if _UNSENDABLE.search("".join(kept.values())):
        raise _unsendable()
    if IDEMPOTENCY_KEY in kept and not everything:
        _check_idempotency_key(kept[IDEMPOTENCY_KEY], allowed)
    # Salesforce must act on the session that cpod has identified, however leniently it reads these two.
    if found := _CREDENTIAL.fullmatch(kept.get("authorization", "")):
        kept["authorization"] = f"{found[1]} {found[2]}"
    if "x-sfdc-session" in kept:
        kept["x-sfdc-session"] = _without_scheme(kept["x-sfdc-session"])
    kept["accept-encoding"] = "gzip" if _accepts_gzip(headers.get("accept-encoding", "")) else "identity"
    return kept


def _check_idempotency_key(value: str, allowed: Allowed) -> None:
    """Refuses a key that is not a UUID, as Salesforce asks for. A client may have made it from a value."""
    if not (_UUID.fullmatch(value) or allowed.has_header(IDEMPOTENCY_KEY)):
        raise header_refusal(IDEMPOTENCY_KEY, form="a UUID")


def effective_method(method: str, headers: dict[str, str]) -> str:
    """The request's method after any X-HTTP-Method-Override.

    cpod forwards the result as the real method, so that Salesforce cannot read the request differently.
    """
    if not _OTHER_OVERRIDES.isdisjoint(headers) or (OVERRIDE in headers and method != "POST"):
        raise Refusal("CPOD_METHOD_OVERRIDE", "Override a method only on POST, with X-HTTP-Method-Override.")
    if OVERRIDE in headers and headers[OVERRIDE].upper() not in _OVERRIDABLE:
        raise Refusal("CPOD_METHOD_OVERRIDE", f"An override is one of {', '.join(sorted(_OVERRIDABLE))}.")
    return headers.get(OVERRIDE, method).upper()


def read_credential(headers: dict[str, str]) -> str | None:
    """The access token or session id that Salesforce will act on."""
    found = _CREDENTIAL.fullmatch(headers.get("authorization", ""))
    session = _without_scheme(headers.get("x-sfdc-session", "")) or None
    if session and _UNSENDABLE.search(session):
        raise _unsendable()
    if session and "authorization" in headers and not (found and found[2] == session):
        raise Refusal("CPOD_TWO_CREDENTIALS", "Authorization and X-SFDC-Session name different sessions.")
    return found[2] if found else session


def _without_scheme(session: str) -> str:
    found = _CREDENTIAL.fullmatch(session)
    return found[2] if found else session


def media_type(headers: dict[str, str], *, utf16_types: Collection[str] = ()) -> str:
    """The body's lower-case media type, without parameters.

    A charset other than UTF-8 is refused, because cpod and Salesforce would read different text. UTF-16 is
    allowed for the media types in `utf16_types`.
    """
    value = headers.get("content-type", "").lower()
    charsets = re.findall(r"""charset\s*=\s*["']?([^\s;"']*)""", value)
    kind = value.partition(";")[0].strip()
    known = ("utf-8", "utf8", *(("utf-16", "utf-16le", "utf-16be") if kind in utf16_types else ()))
    if any(charset not in known for charset in charsets):
        raise Refusal("CPOD_UNSUPPORTED_ENCODING", "Send the body in UTF-8.")
    return kind


def says_utf16(headers: dict[str, str]) -> bool:
    return "utf-16" in headers.get("content-type", "").lower()


def _unsendable() -> Refusal:
    return Refusal("CPOD_MALFORMED_HEADER", "A header holds a control character or is not UTF-8.")


def _accepts_gzip(accepted: str) -> bool:
    return _GZIP.search(accepted.lower()) is not None
