"""The option of commands that log in to the org."""

from enum import StrEnum
from typing import Annotated

import typer


class LoginMethod(StrEnum):
    TOKEN = "token"  # noqa: S105
    CLIENT = "client"
    JWT = "jwt"
    SF = "sf"


# Use as `login: LoginOption = None`, and pass it to `cpod.org.logins.find_login`.
LoginOption = Annotated[
    LoginMethod | None,
    typer.Option(
        "--login",
        help="An access token, client credentials, a JWT or an `sf` auth URL. Secrets come from "
        "`CPOD_SF_…` variables or a prompt. Default: the method whose variables are set.",
    ),
]
