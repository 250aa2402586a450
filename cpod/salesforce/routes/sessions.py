"""Routes of login, identity and the Streaming API."""

from enum import Enum, auto

from cpod.salesforce.routes.model import ANY, FLAG, ID, Route


class SessionKind(Enum):
    """What a request on a route of login, identity or the Streaming API does."""

    OAUTH_TOKEN = auto()  # A login. The request has only credentials, and the reply names the instance.
    OAUTH_TOKEN_STATE = auto()  # Revokes or inspects an access token. The request has only credentials.
    IDENTITY = auto()  # Asks about the caller's own session.
    DISCOVERY = auto()  # A public document, which may name other endpoints.
    REGISTRATION = auto()  # Registers an OAuth client, which JSON describes.
    PAGE = auto()  # A page of a login or logout, which is usually for a browser.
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
        *("actor_token", "actor_token_type", "requested_token_type", "audience", "resource"),
        *("response_type", "device_code", "code_challenge", "code_challenge_method", "state", "uvid_hint"),
    ),
    ANY,
)
_TOKEN = {"token": ANY, "token_type_hint": r"\w*", "callback": r"[a-z][\w.]*"}
_SESSION = r"[\x21-\x7e]+"
_IDENTITY = _FORMAT | {
    "oauth_token": _SESSION,
    "access_token": _SESSION,
    "version": r"latest|\d+\.\d+",
    "PrettyPrint": f"{FLAG}|[01]",
}
# A page of the org. Its query may have only ids and names, since a page can be given a record's values.
_PAGE_PATH = rf"(?:[\w/.#-]|%2[3F])*+(?:(?:\?|%3F)(?:\w+(?:=|%3D)(?:{ID}|[a-z/][\w/.]*+|\d)?(?:&|%26|\Z))*+)?"
_AUTHORIZATION = dict.fromkeys(
    (
        *("response_type", "client_id", "redirect_uri", "scope", "state", "nonce", "login_hint", "uvid_hint"),
        *("code_challenge", "code_challenge_method", "display", "prompt", "immediate", "sso_provider"),
        *("response_mode", "max_age", "username", "password"),
    ),
    ANY,
)
_CALLBACK = dict.fromkeys(
    ("code", "state", "error", "error_description", "sfdc_community_url", "sfdc_community_id"), ANY
)
_FRONTDOOR = {
    **dict.fromkeys(("sid", "otp", "cshc"), _SESSION),
    **dict.fromkeys(("retURL", "startURL"), _PAGE_PATH),
    **dict.fromkeys(("directBridge2", "allp", "apv", "display"), r"[a-z]*|\d"),
}
_LOGOUT = dict.fromkeys(("retUrl", "id_token_hint", "post_logout_redirect_uri", "state"), ANY)

ROUTES = (
    Route("POST", "/services/oauth2/token", SessionKind.OAUTH_TOKEN, _CLIENT | _GRANT),
    Route("GET POST", "/services/oauth2/revoke", SessionKind.OAUTH_TOKEN_STATE, _CLIENT | _TOKEN),
    Route("POST", "/services/oauth2/introspect", SessionKind.OAUTH_TOKEN_STATE, _CLIENT | _TOKEN),
    Route("GET POST", "/services/oauth2/userinfo", SessionKind.IDENTITY, _IDENTITY),
    Route("GET POST", f"/id/{ID}/{ID}", SessionKind.IDENTITY, _IDENTITY),
    Route(
        "GET POST",
        "/services/oauth2/singleaccess",
        SessionKind.IDENTITY,
        _IDENTITY | {"redirect_uri": _PAGE_PATH},
    ),
    Route(
        "GET",
        r"/\.well-known/(openid-configuration|oauth-authorization-server|auth-configuration)",
        SessionKind.DISCOVERY,
    ),
    Route("GET", "/id/keys", SessionKind.DISCOVERY),
    Route("GET", "/services/oauth2/pkce/generator", SessionKind.DISCOVERY),
    Route("GET", "/services/oauth2/echo", SessionKind.DISCOVERY, _CALLBACK),
    Route("POST", "/services/oauth2/register", SessionKind.REGISTRATION),
    Route("GET POST", r"/services/oauth2/authorize(/expid_\w+)?", SessionKind.PAGE, _AUTHORIZATION),
    Route("GET", "/services/oauth2/success", SessionKind.PAGE, _CALLBACK),
    Route("GET POST", r"/secur/frontdoor\.jsp", SessionKind.PAGE, _FRONTDOOR),
    Route("GET", r"(/secur/logout\.jsp|/services/auth/idp/oidc/logout)", SessionKind.PAGE, _LOGOUT),
    Route(
        "POST",
        r"/cometd(/replay)?/\d+\.\d+(/(handshake|connect|subscribe|unsubscribe|disconnect))?",
        SessionKind.COMETD,
    ),
)
