"""Language tags."""

import re

from scheduler.core.contents import language_key
from scheduler.core.errors import InputError
from scheduler.formats.limits import shown

_TAG = re.compile(r"[a-z]{2,3}(-[a-z0-9]{1,8}){0,6}")
_POSIX_END = re.compile(r"(\.(utf|iso)[\d-]+)?(@[a-z]+)?\Z")


def parse_language(text: object) -> str:
    """A BCP 47 tag in any case, also with `_`, as lower-case text with `-`. So is `de_DE.UTF-8`."""
    if not isinstance(text, str) or not _TAG.fullmatch(tag := _POSIX_END.sub("", language_key(text))):
        raise InputError(f"a language must be a BCP 47 tag, such as de or pt-BR, not {shown(text)}")
    return tag
