"""An operator's one-time codes (TOTP), and the delay after failed logins. No I/O."""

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
    """The recent logins with one key file, as they are recorded beside it."""

    type: Literal["cpod/operator-attempts/v1"] = "cpod/operator-attempts/v1"
    failures: Count = 0  # In a row.
    failed_at: Count = 0  # The last failure, in Unix time.
    used_step: Count = 0  # The time step of the last one-time code that was accepted.

    @property
    def delay(self) -> int:
        """The seconds to wait after the last failure. It doubles with each one, up to a limit."""
        if self.failures <= FREE_FAILURES:
            return 0
        return min(_FIRST_DELAY_SECONDS << min(self.failures - FREE_FAILURES - 1, 16), MAX_DELAY_SECONDS)

    def check_delay(self, now: float) -> None:
        """Raises Throttled if the delay is not over yet."""
        # A clock that was put back must not lock the operator out for as long as it was wrong.
        if 0 <= now - self.failed_at < self.delay:
            left = math.ceil(self.failed_at + self.delay - now)
            raise Throttled(f"{self.failures} logins in a row have failed. Try again in {left} s.")

    def with_failure(self, now: float) -> Self:
        return self.model_copy(update={"failures": self.failures + 1, "failed_at": int(now)})

    def verify_code(self, secret: bytes, code: str, now: float) -> int:
        """Returns the time step of a valid, unused code, or raises WrongSecret. Clocks may be a step off."""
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
    """Returns the one-time code for a Unix time."""
    return _totp(secret).generate(int(seconds)).decode()


def provisioning_uri(secret: bytes, name: str) -> str:
    """Returns the `otpauth://` URI that sets up an authenticator app."""
    return _totp(secret).get_provisioning_uri(name, "cpod")


def _totp(secret: bytes) -> TOTP:
    return TOTP(secret, 6, SHA1(), STEP_SECONDS)  # noqa: S303 - HMAC-SHA1 is what every authenticator reads.
