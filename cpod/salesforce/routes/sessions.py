"""Routes of login, identity and the Streaming API."""

from enum import Enum, auto

from cpod.salesforce.routes.model import ANY, FLAG, ID, Route


class SessionKind(Enum):
    """What a request on a route of login, identity or the Streaming API does."""

    OAUTH_TOKEN = auto()  # A login. The request has only credentials, and the reply names the instance.
    OAUTH_TOKEN_STATE = auto()  # Revokes or inspects an access token. The request has only credentials.
    IDENTITY = auto()
    COMETD = auto()


# An OAuth parameter may come in the query or in a form, so these lists serve for both.
_FORMAT = {"format": "json|xml|urlencoded"}
_CLIENT = _FORMAT | dict.fromkeys(
    ("client_id", "client_secret", "client_assertion", "client_assertion_type"), ANY
)
_GRANT = dict.fromkeys(
    (
        *("grant_type", "username", "password", "assertion", "assertion_type", "refresh_token", "scope"),
        *("code", "code_verifier", "redirect_uri", "subject_token", "subject_token_type", "token_handler"),
    ),
    ANY,
)
_TOKEN = {"token": ANY, "token_type_hint": r"\w*"}
_SESSION = r"[\x21-\x7e]+"
_IDENTITY = _FORMAT | {
    "oauth_token": _SESSION,
    "access_token": _SESSION,
    "version": r"latest|\d+\.\d+",
    "PrettyPrint": f"{FLAG}|[01]",
}

ROUTES = (
    Route("POST", "/services/oauth2/token", SessionKind.OAUTH_TOKEN, _CLIENT | _GRANT),
    Route("GET POST", "/services/oauth2/revoke", SessionKind.OAUTH_TOKEN_STATE, _CLIENT | _TOKEN),
    Route("POST", "/services/oauth2/introspect", SessionKind.OAUTH_TOKEN_STATE, _CLIENT | _TOKEN),
    Route("GET POST", "/services/oauth2/userinfo", SessionKind.IDENTITY, _IDENTITY),
    Route("GET POST", f"/id/{ID}/{ID}", SessionKind.IDENTITY, _IDENTITY),
    Route(
        "POST",
        r"/cometd(/replay)?/\d+\.\d+(/(handshake|connect|subscribe|unsubscribe|disconnect))?",
        SessionKind.COMETD,
    ),
)
