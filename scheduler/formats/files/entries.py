"""From the fields of a catalogue's entry to a `Review`, in the same way for a table and a fact check."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, TypeAlias, TypeVar

from scheduler.core.errors import InputError
from scheduler.core.events import Content
from scheduler.core.units import DAY
from scheduler.formats import verdicts
from scheduler.formats.files.fact_checks import repeats
from scheduler.formats.files.reviews import Review
from scheduler.formats.languages import parse_language
from scheduler.formats.limits import MAX_CONTENT_BYTES, MAX_ID_LENGTH, shown
from scheduler.formats.links import ESCAPED_AND, home_page_warning
from scheduler.formats.messages.fields import MissingFieldError, parse_harm, parse_id, parse_links, parse_text
from scheduler.formats.plain_text import plain_text
from scheduler.formats.reading import Reading
from scheduler.formats.records.cells import NO_VALUE
from scheduler.formats.records.columns import Times
from scheduler.formats.times import parse_time

#: By field, the values that could serve, the best first. `myths` has the false claim's own words, and
#: `is_row` is present for a row of a table.
Entry: TypeAlias = Mapping[str, Sequence[Any]]
_Value = TypeVar("_Value")

#: In the order in which they get room in a prebunk.
_WORDS = ("language", "link", "title", "verdict", "text")
#: The fields that may have a verdict, in words or as a score such as `4,5` or `4/5`.
_RATINGS = ("verdict", "rating", "label", "rating_value")
_SCORE = re.compile(r"(-?\d+(?:[.,]\d+)?)(?: ?(?:/|of|out of) ?(\d+))?")
#: A date before this is a year, or a spreadsheet's day number, that was read as Unix seconds.
_FIRST_DATE = 365 * DAY


class EntryReader:
    def __init__(self, reading: Reading, warn: Callable[[str, str], None]) -> None:
        """`warn` takes a kind of fault, in words that follow "3 reviews", and the warning."""
        self._reading, self._warn, self.times = reading, warn, Times(reading)
        #: How many reviews have each verdict that is not recognised.
        self.unknown_verdicts: Counter[str] = Counter()

    def review(self, where: str, entry: Entry, *, is_own: bool) -> Review:
        """Raises `InputError` if the entry is of no use, or is the operator's own and has an odd field."""
        if not entry["claim"]:
            raise MissingFieldError("the claim is empty", "claim")
        values = partial(self._values, where, entry)
        claim = next(values("claim", _claim_id, is_own or len(entry["claim"]) == 1), None)
        is_true, verdict = self._judge(entry)
        content = Content(
            **self._words(where, {**entry, "verdict": [verdict]}, is_own),
            appearances=tuple(dict.fromkeys(chain(*values("appearances", parse_links, is_own)))),
            harm=next(values("harm", parse_harm, False), None),
        )
        if claim is None or (content == Content() and is_true is None and not _is_overlong(entry)):
            raise MissingFieldError("the prebunk has no title, text, link, language or appearances", "title")
        if text := home_page_warning(claim, () if is_true else content.appearances):
            self._warn("have a home page as an appearance", f"{where}: {text}")
        try:
            parse_language(content.language or "und")
        except InputError as error:
            self._warn("have a language that is no tag", f"{where}: no user's language will match: {error}")
        return Review(claim, content, next(values("published", self._date, False), None), is_true, where)

    def _values(
        self, where: str, entry: Entry, name: str, parse: Callable[[Any], _Value], is_strict: bool
    ) -> Iterator[_Value]:
        for value in entry.get(name, ()):
            try:
                yield parse(value)
            except InputError as error:
                if is_strict:
                    raise
                self._warn(f"have an odd {name} field", f"{where}: the {name} field is left out: {error}")

    def _words(self, where: str, entry: Entry, is_own: bool) -> dict[str, Any]:
        """For each field, the first text that fits and does not spread the false claim by repeating it."""
        words, room = {}, MAX_CONTENT_BYTES
        for name in _WORDS:
            texts = self._values(where, entry, name, partial(_text, name), is_own and name != "verdict")
            for text in filter(None, texts):
                if (size := len(text.encode())) > room:
                    cause = (
                        f"a {name} of {size:,} bytes is left out; a prebunk may have {MAX_CONTENT_BYTES:,}"
                    )
                    self._warn(f"have an overlong {name}", f"{where}: {cause}")
                elif name in ("language", "link") or not repeats(text, entry["myths"]):
                    words[name], room = text, room - size
                    break
                elif entry.get("is_row"):
                    self._warn(
                        "have the false claim as a title or text",
                        f"{where}: the {name} is the false claim itself, and is left out; "
                        f"choose another with --field {name}=NAME",
                    )
        return words

    def _judge(self, entry: Entry) -> tuple[bool | None, str]:
        """Whether the claim is rated true, by words or else by a scale; and the verdict to deliver."""
        names = ("verdict", "rating_value") if "verdict" in self._reading.fields else _RATINGS
        given = [value for name in names for value in entry.get(name, ())]
        texts = [plain_text(str(value)) for value in given if isinstance(value, str | int | float)]
        texts = [text for text in texts if text.lower() not in NO_VALUE]
        # The last score is the one from the field that is meant for it.
        score = next(filter(None, map(_SCORE.fullmatch, reversed(texts))), None)
        best, worst = (_number(*entry.get(name, ())) for name in ("best_rating", "worst_rating"))
        by_score = score and verdicts.by_score(_number(score[1]), _number(score[2]) or best, worst)
        words = [text for text in texts if not _SCORE.fullmatch(text)]
        # A score is judged as words are, so that the operator can class it.
        for text in words or (score and [score[0]]) or ():
            if (by_words := verdicts.by_words(text, self._reading.verdicts)) is not None:
                return by_words, text if words else ""
        if words or (score and by_score is None and not score[0].startswith("-")):
            self.unknown_verdicts[(words or texts[::-1])[0]] += 1
        # A column called `label` may as well hold a topic.
        return by_score, words[0] if words and (entry.get("verdict") or entry.get("rating")) else ""

    def _date(self, value: Any) -> int:
        day = re.sub(r"\A((?:19|20)\d\d)(\d\d)(\d\d)\Z", r"\1-\2-\3", str(value))
        if (time := parse_time(day, self.times.date_order)) < _FIRST_DATE:
            raise InputError(f"{shown(value)} is not a date; write it as 2026-01-31")
        return time


def _claim_id(value: object) -> str:
    """A claim that goes by its wording may be longer than an id can be. Its links still find it."""
    if isinstance(value, str) and len(value) > MAX_ID_LENGTH and " " in value:
        digest = hashlib.sha256(parse_text(value, "claim").encode()).hexdigest()[:16]
        return f"{value[: MAX_ID_LENGTH - 20]}... {digest}"
    return parse_id(value, "claim")


def _text(name: str, value: object) -> str:
    text = parse_text(value, name).strip()
    if text.lower() in NO_VALUE:
        return ""
    return ESCAPED_AND.sub("&", text) if name in ("language", "link") else plain_text(text)


def _is_overlong(entry: Entry) -> bool:
    texts = (str(value).encode(errors="replace") for name in _WORDS for value in entry.get(name, ()))
    return any(len(text) > MAX_CONTENT_BYTES for text in texts)


def _number(*values: object) -> float | None:
    with suppress(ValueError, IndexError):
        return number if math.isfinite(number := float(str(values[0]).replace(",", "."))) else None
    return None
