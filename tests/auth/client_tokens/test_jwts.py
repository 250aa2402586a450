import asyncio
import random
import time
from dataclasses import replace

import jwt
import pytest

from cpod.auth import client_tokens
from cpod.auth import jwt as jwts
from cpod.catalog import clients
from cpod.home import Home
from cpod.proxy.process.server import serving
from cpod_keystore.protocol.statements import time_of
from tests.support.stack import error_code
from tests.support.tokens import changing, make_token, revoke_token

SUPPORT = {"role": "support"}
VALUE = "Thistlewood"


@pytest.fixture(scope="module")
def token(org):
    return make_token(org.home, "issuer", SUPPORT)


def trade(org, token, query="", method="POST"):
    return org.call(method, f"/_cpod/token{query}", headers={"Cpod-Token": token})


def test_a_jwt_works_like_its_client_token_and_is_revoked_with_it(org, ask):
    token = make_token(org.home, "brief", SUPPORT, expires_at=time_of(time.time() + 300))
    reply = trade(org, token)
    text = reply.json()["token"]
    assert 0 < reply.json()["expires_in"] <= 300
    assert reply.headers["Cache-Control"] == "no-store"
    assert ask(text) == ask(userinfo=f"cpod:{text}") == VALUE
    assert org.places_holding(text) == []
    assert error_code(trade(org, text)) == (403, "CPOD_TOKEN_REQUIRED")
    revoke_token(org.home, "brief")
    assert ask(text) == "CPOD_TOKEN_REVOKED"


def test_a_jwt_expires_though_the_proxy_remembers_it(org, ask, token):
    text, deadline = trade(org, token, "?seconds=2").json()["token"], time.monotonic() + 30
    while (seen := ask(text)) == VALUE and time.monotonic() < deadline:
        time.sleep(0.2)
    assert seen == "CPOD_TOKEN_EXPIRED"


def test_forged_and_unsigned_jwts_are_refused(org, ask, token):
    text = trade(org, token).json()["token"]
    claims, ours = jwt.decode(text, options={"verify_signature": False}), {"typ": "cpod1+jwt"}
    with changing(org.home) as (db, _):
        stolen = clients.list_jwt_keys(db)[jwts.hour_of(claims["exp"])]
    later = jwt.encode(claims | {"exp": claims["exp"] + 1}, "k" * 32, "HS256", ours)
    forgeries = [
        jwt.encode(claims, None, "none"),
        jwt.encode(claims, None, "none", ours),
        text.rpartition(".")[0] + ".",
        jwt.encode(claims, "k" * 32, "HS256", ours),
        jwt.encode(claims, "k" * 64, "HS512", ours),
        jwt.encode(claims | {"exp": "never"}, "k" * 32, "HS256", ours),
        f"{later.rpartition('.')[0]}.{text.rpartition('.')[2]}",
        # With the catalog's own key, but not the token.
        jwts.issue_jwt(
            stolen, claims["sub"], client_tokens.recipient_key_of(client_tokens.new_token()), claims["exp"]
        ),
    ]
    assert ask(text) == VALUE
    assert {ask(each) for each in forgeries} == {"CPOD_TOKEN_INVALID"}


def test_damage_never_yields_another_key_or_another_error():
    secret, key, chance = jwts.new_secret(), client_tokens.recipient_key_of("t"), random.Random(5)
    text, refused = jwts.issue_jwt(secret, "id", key, 10), 0
    for _ in range(1000):
        at = chance.randrange(len(text))
        damaged = text[:at] + chance.choice(["", ".", "A", "=", "\ud800", "W1t" * 400]) + text[at + 1 :]
        try:
            assert jwts.unverified_expiry(damaged) >= 0
            assert jwts.recipient_key_in(damaged, secret).public_key() == key.public_key()
        except jwts.BadJwt:
            refused += 1
    assert refused > 950


def test_the_exchange_says_what_is_wrong(org, token):
    assert error_code(trade(org, None)) == (403, "CPOD_TOKEN_REQUIRED")
    assert error_code(trade(org, token, method="GET")) == (400, "CPOD_ROUTE_REFUSED")
    for query in ("?seconds=0", "?seconds=3601", "?seconds=x", "?other=1"):
        assert error_code(trade(org, token, query)) == (400, "CPOD_UNKNOWN_PARAMETER")


async def test_a_second_proxy_takes_the_jwt_requires_one_and_drops_expired_keys(org, ask, token):
    text, home = trade(org, token).json()["token"], Home.open(org.home)
    expired = jwts.hour_of(time.time()) - 1

    def hours():
        with changing(org.home) as (db, _):
            return set(clients.list_jwt_keys(db))

    with changing(org.home) as (db, _):
        clients.add_jwt_key(db, expired, jwts.new_secret())
    strict = replace(home, config=home.config.model_copy(update={"require_token": True}))
    async with serving(strict, "127.0.0.1", 0) as port, asyncio.timeout(60):
        url = f"https://localhost:{port}"
        while expired in await asyncio.to_thread(hours):
            await asyncio.sleep(0.05)
        assert await asyncio.to_thread(ask, text, url=url) == VALUE
        assert await asyncio.to_thread(ask, url=url) == "CPOD_TOKEN_REQUIRED"
        assert (await asyncio.to_thread(org.session.get, f"{url}/_cpod/health")).ok
