"""A bearer token, from a variable or a file."""

from pathlib import Path

from pydantic import SecretStr

from scheduler.core.errors import InputError
from scheduler.formats.reading import DEFAULT_READING
from scheduler.formats.records.text import read_text

MIN_TOKEN_LENGTH = 16


def read_token(key: str, secret: SecretStr | None, file: Path | None) -> str | None:
    """`key` is the name of the option that holds `secret`. None if neither is given."""
    if secret and file:
        raise InputError(f"give either {key} or {key}-file, not both")
    if file:
        token = read_text(file, DEFAULT_READING).strip()
    elif secret:
        token = secret.get_secret_value().strip()
    else:
        return None
    if len(token) < MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
        raise InputError(
            f"{file or key}: a token is one line of at least {MIN_TOKEN_LENGTH} ASCII characters. "
            "Make one with: openssl rand -hex 16"
        )
    return token
