"""Finds the address of an org's API from an address that someone copied out of a browser."""

import re

_HOST = re.compile(
    r"\s*(?:https?://)?([a-z0-9.-]{1,253}?)\.?(?::443)?(?:[/?#].*)?\s*", re.IGNORECASE | re.DOTALL
)
_NAME = r"(?P<name>[a-z0-9-]+)"
_KIND = r"(?P<kind>\.(?:sandbox|scratch|develop|trailblaze|patch|demo|free))?"
# The hosts that start with the org's My Domain name. That of Visualforce ends with a package's name.
_WITH_MY_DOMAIN = (
    re.compile(rf"{_NAME}{_KIND}\.my\.(?:salesforce|salesforce-setup|salesforce-sites|site)\.com"),
    re.compile(rf"(?!(?:na|eu|ap|cs|um)\d+\.){_NAME}{_KIND}\.(?:lightning|file)\.force\.com"),
    re.compile(rf"{_NAME}--\w+{_KIND}\.vf\.force\.com"),
)
_WITHOUT_API = re.compile(
    r"(?:.+\.)?(?:force|visualforce|documentforce|site|salesforce-setup|salesforce-sites)\.com"
    r"|(?:login|test|www)\.salesforce\.com"
)


def api_address(text: str) -> str:
    """The API address of the org whose Lightning, Setup, Visualforce or site page this is the address of.

    Any other address is returned as it is. Raises ValueError for a host of Salesforce's that serves no org's
    API and does not show which host does.
    """
    found = _HOST.fullmatch(text[:10_000])
    host = found[1].lower() if found else ""
    for pattern in _WITH_MY_DOMAIN:
        if parts := pattern.fullmatch(host):
            return f"https://{parts['name']}{parts['kind'] or ''}.my.salesforce.com"
    if _WITHOUT_API.fullmatch(host):
        raise ValueError(
            f"{host} does not serve your org's API. Give the address that Setup shows under My Domain, "
            "such as https://example.my.salesforce.com"
        )
    return text
