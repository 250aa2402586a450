"""One-time codes, and the delay after failed logins. No I/O."""

import hmac
import math
from typing import Literal, Self

from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.twofactor.totp import TOTP

from cpod.auth.operators.keyfile import WrongSecret
from cpod.errors import CpodError
from cpod_keystore.protocol.statements import Count, Document

STEP_SECONDS = 30
FREE_FAILURES = 2
MAX_DELAY_SECONDS = 900
_FIRST_DELAY_SECONDS = 5


class Throttled(CpodError):
    """Too many logins have failed of late. Nothing was tried."""


class LoginAttempts(Document):
    type: Literal["cpod/operator-attempts/v1"] = "cpod/operator-attempts/v1"
    failures: Count = 0
    failed_at: Count = 0
    used_step: Count = 0

    @property
    def delay(self) -> int:
        if self.failures <= FREE_FAILURES:
            return 0
        return min(_FIRST_DELAY_SECONDS << min(self.failures - FREE_FAILURES - 1, 16), MAX_DELAY_SECONDS)

    def check_delay(self, now: float) -> None:
        # A clock that was put back must not lock the operator out for as long as it was wrong.
        if 0 <= now - self.failed_at < self.delay:
            left = math.ceil(self.failed_at + self.delay - now)
            raise Throttled(f"{self.failures} logins in a row have failed. Try again in {left} s.")

    def with_failure(self, now: float) -> Self:
        return self.model_copy(update={"failures": self.failures + 1, "failed_at": int(now)})

    def verify_code(self, secret: bytes, code: str, now: float) -> int:
        """The time step that an unused code is for. Clocks may differ by one step."""
        typed, current = "".join(code.split()).encode(errors="replace"), int(now // STEP_SECONDS)
        steps = [
            step
            for step in (current - 1, current, current + 1)
            if hmac.compare_digest(code_at(secret, step * STEP_SECONDS).encode(), typed)
        ]
        if not steps:
            raise WrongSecret("That one-time code is wrong or out of date. Check both clocks.")
        if steps[0] <= self.used_step:
            raise WrongSecret("That one-time code, or a later one, has been used. Wait for the next.")
        return steps[-1]


def code_at(secret: bytes, seconds: float) -> str:
    return _totp(secret).generate(int(seconds)).decode()


def provisioning_uri(secret: bytes, name: str) -> str:
    return _totp(secret).get_provisioning_uri(name, "cpod")


def _totp(secret: bytes) -> TOTP:
    return TOTP(secret, 6, SHA1(), STEP_SECONDS)  # noqa: S303 - HMAC-SHA1 is what every authenticator reads.
