"""The messages of `--claims-topic`."""

import logging
from typing import NamedTuple

import msgspec

from scheduler.core.events import Content, Status
from scheduler.formats.limits import shown
from scheduler.formats.messages import shapes

log = logging.getLogger(__name__)


class ClaimStatus(NamedTuple):
    status: Status
    contents: tuple[Content, ...]


def encode_claim(name: str, claim: ClaimStatus, max_bytes: int) -> bytes:
    """Leaves out the last languages if the message would not fit, or one claim could stop the daemon."""
    contents = [msgspec.convert(each, shapes.Content, from_attributes=True) for each in claim.contents]
    message = shapes.Claim(name, claim.status, contents)
    while len(encoded := msgspec.json.encode(message)) + len(name.encode()) > max_bytes and contents:
        contents.pop()
    if len(contents) < len(claim.contents):
        log.warning("Only %d languages of the claim %s fit in the claims topic", len(contents), shown(name))
    return encoded
