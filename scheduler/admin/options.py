"""The admin token, on which the daemon and its clients must agree, and the addresses that a command asks."""

from pathlib import Path

from pydantic import SecretStr, field_validator

from scheduler.core.errors import InputError
from scheduler.core.units import SECOND
from scheduler.options import Duration, Options, option
from scheduler.options.address import DEFAULT_ADDRESS, Address
from scheduler.options.tokens import read_token


class AdminTokenOptions(Options):
    panel = "Admin"

    admin_token: SecretStr | None = option(None, "The bearer token of the admin routes.")
    admin_token_file: Path | None = option(
        None, "A file that holds the token of the admin routes. PREBUNK_ADMIN_TOKEN may hold it instead."
    )

    def admin_token_if_given(self) -> str | None:
        return read_token("admin-token", self.admin_token, self.admin_token_file)

    def required_admin_token(self) -> str:
        if token := self.admin_token_if_given():
            return token
        raise InputError(
            "the admin routes always need a token: set PREBUNK_ADMIN_TOKEN, or give --admin-token-file. "
            "Make one with: openssl rand -hex 16"
        )


class GroupAccessOptions(AdminTokenOptions):
    panel = "Admin"

    http: list[str] = option(
        [],
        f"The daemon's address. Repeat it for each process of a group. Default: {DEFAULT_ADDRESS}.",
        metavar="HOST:PORT",
    )

    @field_validator("http", mode="before")
    @classmethod
    def _are_addresses(cls, texts: list[object]) -> list[str]:
        return list(dict.fromkeys(str(Address.parse(str(text))) for text in texts))

    def addresses(self) -> list[Address]:
        return list(map(Address.parse, self.http)) or [DEFAULT_ADDRESS]


class ChangeOptions(GroupAccessOptions):
    panel = "Admin"

    wait: Duration = option(30 * SECOND, "How long to wait for the daemon to apply the change.")
