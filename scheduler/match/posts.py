"""From a post to its links, and to the shares of the claims that have appeared at them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.events import Share
from scheduler.formats.limits import MAX_MESSAGE_BYTES, shown
from scheduler.formats.links import is_no_link, links_in, normal_link, split_links
from scheduler.formats.messages.decoding import EVENT_HEADINGS
from scheduler.formats.messages.envelopes import unwrapped
from scheduler.formats.messages.fields import parse_id
from scheduler.formats.messages.json_text import decode_json
from scheduler.formats.naming import Headings, paths, remedy
from scheduler.formats.reading import Reading
from scheduler.formats.times import parse_time

POST_HEADINGS = Headings(
    {name: EVENT_HEADINGS.headings[name] for name in ("user", "time")}
    | {"link": "links url urls", "text": "full_text body content"},
    required=["user", "time"],
)
#: What became of a post. `too_old` has a reviewed link, but is from over `--lookback` before the review.
OUTCOMES = ("matched", "unmatched", "no_link", "too_old", "invalid")
#: Only links of up to this length are cached, which bounds the cache's bytes.
_MAX_CACHED_LENGTH = 300
_cached_normal_link = lru_cache(maxsize=1 << 16)(normal_link)
_ADDRESS = re.compile(r"[a-z]+://|[\w-]+\.\w")

Post = Mapping[str, Any]


class _Plain(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    """A post with our own keys and no others, which needs no search for envelopes or headings."""

    user: str | int
    time: str | float | int
    link: str | list[str] | None = None
    text: str | None = None


_decode_plain = msgspec.json.Decoder(_Plain).decode


class Matcher:
    def __init__(self, reading: Reading, lookback: int) -> None:
        self._headings, self._lookback = POST_HEADINGS.given(reading.fields), lookback
        self.date_order, self._warn = reading.date_order, reading.warn
        #: The fields that `--field` names, and that no post has had yet. A typing error must not pass unseen.
        self._unseen = {name for name, source in self._headings.sources.items() if source}
        #: By normal link: each claim that has appeared there, and the time since which that is known.
        self.index: dict[str, tuple[tuple[str, int], ...]] = {}
        self.outcomes: Counter[str] = Counter()

    def relink(self, claim: str, old: Mapping[str, int], new: Mapping[str, int]) -> None:
        """Replace a claim's links, which are given as in `Claim.links`."""
        for link in old:
            if others := tuple(each for each in self.index.pop(link) if each[0] != claim):
                self.index[link] = others
        for link, since in new.items():
            self.index[link] = (*self.index.get(link, ()), (claim, since))

    def decode(self, raw: bytes | None) -> Post:
        """A message's fields under our names. A deleted row has none."""
        if raw and len(raw) <= MAX_MESSAGE_BYTES and not self._headings.sources:
            try:
                return msgspec.structs.asdict(_decode_plain(raw))
            except ValueError:
                pass
        contents = unwrapped(None if raw is None else decode_json(raw))
        if contents.record is None or contents.deleted:
            return {}
        post = self._headings.pick(contents.record)
        if self._unseen:
            self.saw(self._headings.at_paths(contents.record))
        if "user" not in post:
            raise InputError(f"the post has no user; {remedy(['user'], paths(contents.record))}")
        return post if post.get("time") or not contents.time else post | {"time": contents.time}

    def saw(self, names: Iterable[str]) -> None:
        self._unseen.difference_update(names)

    def warn_of_unseen_fields(self) -> None:
        for name in sorted(self._unseen):
            self._warn(f"--field {name}: no post so far has {shown(self._headings.sources[name])}")
        self._unseen.clear()

    def shares(self, post: Post, links: Iterable[str], written: int = 0, after: int = -1) -> list[Share]:
        """The shares of the claims at those of a post's normal `links` that became known `after` that time.

        `written` is the time of a post that has none of its own.
        """
        found = [each for link in links for each in self.index.get(link, ()) if each[1] > after]
        if not found:
            self.outcomes["unmatched" if links else "no_link"] += 1
            return []
        user, time = self.user_and_time(post, written)
        earliest = dict(sorted(found, key=lambda each: -each[1]))
        shares = [
            Share(user, claim, time) if time >= since else Share(user, claim, since, posted=time)
            for claim, since in earliest.items()
            if time >= since - self._lookback
        ]
        self.outcomes["matched" if shares else "too_old"] += 1
        return shares

    def user_and_time(self, post: Post, written: int = 0) -> tuple[str, int]:
        user, time = parse_id(post.get("user"), "user"), post.get("time")
        if time not in (None, ""):
            return user, parse_time(time, self.date_order)
        if written <= 0:
            raise InputError("the post has no time; say which field it is with --field time=NAME")
        return user, written


def links_of(post: Post) -> dict[str, str]:
    """By normal link, each of a post's links as it was written: those in `link`, then those in `text`."""
    cell, text = post.get("link"), post.get("text")
    links = []
    for each in cell if isinstance(cell, list) else [cell]:
        if not isinstance(each, str | None):
            raise InputError(
                f"a link must be text, not {shown(each)}; give its path, as --field link=urls.*.url"
            )
        if each and not is_no_link(each):
            parts = split_links(each)  # With `--field link=text`, these are mostly words.
            is_list = all(map(_ADDRESS.match, parts))
            links += parts if is_list else links_in(each) or (parts if len(parts) == 1 else [])
    if isinstance(text, str) and ("/" in text or "www." in text):
        links += links_in(text)
    return {
        (normal_link if len(link) > _MAX_CACHED_LENGTH else _cached_normal_link)(link): link for link in links
    }
