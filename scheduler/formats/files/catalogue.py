"""The catalogue: what each claim's prebunk says, and where the claim has appeared.

A table of the user's own is refused at its first fault. A feed of fact checks is other people's work, so a
bad review in it is skipped with a warning.
"""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from scheduler.core.contents import Catalogue
from scheduler.core.errors import InputError
from scheduler.formats.files import fact_checks
from scheduler.formats.files.reviews import Review, catalogue_of
from scheduler.formats.limits import shown
from scheduler.formats.messages.decoding import two_claims
from scheduler.formats.messages.fields import MissingFieldError, parse_content, parse_id, parse_text
from scheduler.formats.naming import RIVAL_CLAIM, Headings, paths, remedy
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.columns import IdReader
from scheduler.formats.records.json_objects import JsonTable
from scheduler.formats.records.parts import read_parts
from scheduler.formats.times import parse_time

_PARTS = ("title", "text", "link", "language")
_HEADINGS = Headings(
    {
        "claim": "claim_id id",
        "title": "headline",
        "text": "body summary description",
        "link": "url",
        "language": "lang locale",
        "appearances": "",
        "claim_reviewed": "",
        "verdict": "",
        "harm": "",
        "published": "date_published",
    },
    required=["claim"],
    expected=(*_PARTS, "appearances"),
)
#: Warnings shown for each kind of fault. A feed may have thousands, so the rest are only counted.
_WARNINGS_OF_A_KIND = 5
#: A claim's id with this many spaces is the claim's own words. With fewer it may be a topic, and a title.
_SPACES_IN_A_SENTENCE = 2


def read_catalogue(path: Path, reading: Reading = DEFAULT_READING) -> Catalogue:
    """By claim. The file is a table, JSON with the same fields, or published fact checks."""
    return _read(path, reading)[1]


def read_reviews(path: Path, reading: Reading = DEFAULT_READING) -> list[Review]:
    """Every entry of the file, in its order, with the warnings and errors of `read_catalogue`."""
    return _read(path, reading)[0]


def _read(path: Path, reading: Reading) -> tuple[list[Review], Catalogue]:
    catalogue, ids = _Catalogue(reading), IdReader(reading)
    for part in read_parts(path, _HEADINGS, reading):
        if isinstance(part, JsonTable):
            for objects in part.objects():
                for line, raw in objects:
                    catalogue.add_json(f"{part.path}, line {line}", raw, part.constants)
            catalogue.settle_faults()
            continue
        for rows in part:
            claims = ids.column(rows, "claim").to_pylist()
            for row, (_, fields) in enumerate(rows.records()):
                catalogue.add_own(rows.where(row), fields | {"claim": claims[row]}, list(part.header))
    contents = catalogue_of(catalogue.reviews, catalogue.on_clash)
    for kind, count in catalogue.left_out.items():
        if count > _WARNINGS_OF_A_KIND:
            reading.warn(f"{path}: in all, {count:,} reviews {kind}")
    if not contents:
        reading.warn(f"{path}: there are no prebunks in it")
    return catalogue.reviews, contents


class _Catalogue:
    def __init__(self, reading: Reading) -> None:
        self.reviews: list[Review] = []
        self.left_out: Counter[str] = Counter()
        self._reading, self._headings = reading, _HEADINGS.given(reading.fields)
        self._own: set[str] = set()
        self._faults: list[str] = []
        self._is_feed = False

    def add_json(self, where: str, raw: bytes, constants: dict[str, str]) -> None:
        try:
            # Python's parser lets a raw line break or half a surrogate pair by, which then costs one review.
            value = json.loads(raw.decode(), strict=False)
            reviews = list(fact_checks.reviews_in(value))
            for review in reviews:
                self._add_review(where, review)
            if not isinstance(value, dict) and not reviews:
                raise InputError(f"{where}: expected a JSON object, not {shown(value)}")
            if not (reviews or fact_checks.is_published(value)):
                self.add_own(where, constants | self._headings.pick(value), paths(value))
        except InputError as error:
            self._faults.append(str(error))
        except (ValueError, RecursionError) as error:
            self._faults.append(f"{where}: not JSON: {getattr(error, 'msg', 'too deep or too long')}")

    def settle_faults(self) -> None:
        """Only at a file's end is it known whether it is a feed."""
        for fault in self._faults:
            if not self._is_feed:
                raise InputError(fault)
            self._leave_out("cannot be used", f"{fault}; it is skipped")
        self._faults, self._is_feed = [], False

    def add_own(self, where: str, fields: dict[str, Any], found: list[str]) -> None:
        try:
            rival = fields.get(RIVAL_CLAIM)
            if rival and fields.get("claim") and str(rival) != str(fields["claim"]):
                raise InputError(two_claims(fields["claim"], rival))
            self._add(where, self._without_false_claim(where, fields, found))
            self._own.add(where)
        except MissingFieldError as error:
            raise InputError(f"{where}: {error}; {remedy(error.names, found)}") from None
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def _without_false_claim(self, where: str, fields: dict[str, Any], found: list[str]) -> dict[str, Any]:
        """Fact checks are also exported as tables, which keep the false claim's words in some column."""
        claim = str(fields.get("claim"))
        myths = [fields.get("claim_reviewed"), claim if claim.count(" ") >= _SPACES_IN_A_SENTENCE else None]
        if "text" not in self._reading.fields and fact_checks.is_flattened_reply(found):
            myths.append(fields.get("text"))
        for part in ("title", "text"):
            if fields.get(part) and fact_checks.repeats(fields[part], filter(None, myths)):
                fields = fields | {part: None}
                self._leave_out(
                    "have the false claim as a title or text",
                    f"{where}: the {part} is the false claim itself, and is left out; "
                    f"choose another with --field {part}=NAME",
                )
        return fields

    def _add_review(self, where: str, review: fact_checks.Review) -> None:
        self._is_feed = True
        fields = fact_checks.fields_of(review, self._headings.at_paths(review))
        name = fields["link"] or fields["claim"]
        about = f"{where}: the review {shown(name)}" if name else f"{where}: a review"
        if is_true := fact_checks.rates_true(review):
            self._leave_out("rate their claim true", f"{about} rates its claim true, and is left out")
        try:
            self._add(where, fields, is_true)
        except InputError as error:
            self._leave_out("cannot be used", f"{about} is skipped: {error}")

    def _add(self, where: str, fields: dict[str, Any], is_true: bool | None = None) -> None:
        if fields.get("claim") is None:
            raise MissingFieldError("the claim is empty", "claim")
        claim = parse_id(fields["claim"], "claim")
        title, text, link, language = (_text(fields, part) for part in _PARTS)
        more = fields.get("appearances"), _text(fields, "verdict"), fields.get("harm")
        try:
            date = fields.get("published")
            published = parse_time(date, self._reading.date_order) if date else None
        except InputError as error:
            published = None
            self._leave_out("have a date that cannot be read", f"{where}: the date is ignored: {error}")
        self.reviews.append(
            Review(claim, parse_content(title, text, link, language, *more), published, is_true, where)
        )

    def on_clash(self, about: str, review: Review, kept: Review) -> None:
        file, _, line = kept.where.rpartition(", ")
        place = line if review.where.startswith(file) else kept.where
        other = "prebunk" if about == "words" else about
        clash = f"{review.where}: the claim {shown(review.claim)} has another {other} on {place}"
        if about == "words" and review.where in self._own:
            raise InputError(f"{clash}; keep one of them")
        # In a feed, several fact-checkers have often reviewed one claim.
        self._leave_out(f"are of a claim that has another {other}", f"{clash}, which is the one used")

    def _leave_out(self, kind: str, warning: str) -> None:
        self.left_out[kind] += 1
        if self.left_out[kind] <= _WARNINGS_OF_A_KIND:
            self._reading.warn(warning)


def _text(fields: dict[str, Any], part: str) -> str | None:
    value = fields.get(part)
    return None if value is None else parse_text(value, part).strip() or None
