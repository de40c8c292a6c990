"""Language tags."""

import re

from scheduler.core.errors import InputError
from scheduler.formats.limits import shown

_TAG = re.compile(r"[a-z]{2,3}(-[a-z0-9]{1,8}){0,6}")


def parse_language(text: object) -> str:
    """A BCP 47 tag in any case, also with `_`, as lower-case text with `-`."""
    if not isinstance(text, str) or not _TAG.fullmatch(tag := text.strip().lower().replace("_", "-")):
        raise InputError(f"a language must be a BCP 47 tag, such as de or pt-BR, not {shown(text)}")
    return tag
