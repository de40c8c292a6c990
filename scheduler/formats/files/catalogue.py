"""The catalogue: what each claim's prebunk says. Fact-checkers publish theirs as schema.org ClaimReview."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from scheduler.core.errors import InputError
from scheduler.core.events import Content
from scheduler.formats.limits import shown
from scheduler.formats.messages.fields import parse_content, parse_id
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.columns import IdReader
from scheduler.formats.records.headers import Headings
from scheduler.formats.records.json_objects import is_json, json_objects
from scheduler.formats.records.tables import Table, first_content
from scheduler.formats.records.text import Block, fault, read_blocks

_PARTS = ("title", "text", "link", "language")
_HEADINGS = Headings(
    {
        "claim": "claim_id id",
        "title": "headline",
        "text": "body summary description",
        "link": "url",
        "language": "lang locale",
        "appearances": "",
    },
    required=["claim"],
    expected=_PARTS,
)
#: A line, the fields found there, and whether they come from a ClaimReview.
_Entry = tuple[int, dict[str, Any], bool]

#: For each field, where to look in a ClaimReview, the best first.
_PLACES = {
    "claim": ("itemReviewed.identifier", "identifier", "itemReviewed.@id", "claimReviewed"),
    "title": ("headline", "name", "claimReviewed"),
    "text": (
        "reviewBody",
        "text",
        "description",
        "reviewRating.ratingExplanation",
        "reviewRating.alternateName",
    ),
    "link": ("url", "mainEntityOfPage", "@id"),
    "language": ("inLanguage",),
}
#: Where JSON-LD puts the plain value of something that it has wrapped in an object.
_WRAPPED = ("@value", "value", "alternateName", "name", "@id")


def read_catalogue(path: Path, reading: Reading = DEFAULT_READING) -> dict[str, Content]:
    """By claim. The file is a table, JSON with the same fields, or schema.org ClaimReview."""
    first, blocks = first_content(read_blocks(path, reading))
    entries: Iterator[_Entry] = iter(())
    if first:
        entries = _from_json(path, first, blocks) if is_json(first) else _from_table(path, blocks, reading)
    catalogue: dict[str, Content] = {}
    lines: dict[str, int] = {}
    for line, fields, is_review in entries:
        try:
            claim = parse_id(fields.get("claim"), "claim")
            content = parse_content(*(_text(fields, part) for part in _PARTS), fields.get("appearances"))
        except InputError as error:
            raise fault(path, line, error) from None
        first_line = lines.setdefault(claim, line)
        kept = catalogue.get(claim, content)
        links = tuple(dict.fromkeys(kept.appearances + content.appearances))
        catalogue[claim] = replace(kept, appearances=links)
        if catalogue[claim] != replace(content, appearances=links):
            cause = f"the claim {shown(claim)} has another prebunk on line {first_line}"
            if not is_review:
                raise fault(path, line, f"{cause}; keep one of them")
            # In a feed, several fact-checkers have often reviewed one claim.
            reading.warn(f"{path}, line {line}: {cause}, which is the one used")
    if not catalogue:
        reading.warn(f"{path}: there are no prebunks in it")
    return catalogue


def _text(fields: dict[str, Any], part: str) -> str | None:
    value = fields.get(part)
    if not isinstance(value, str | None):
        raise InputError(f"the {part} must be text, not {shown(value)}")
    return (value or "").strip() or None


def _from_table(path: Path, blocks: Iterator[Block], reading: Reading) -> Iterator[_Entry]:
    ids = IdReader(path, reading)
    for rows in Table(path, blocks, _HEADINGS, reading):
        claims = ids.column(rows, "claim").to_pylist()
        for claim, (line, fields) in zip(claims, rows.records(), strict=True):
            yield line, fields | {"claim": claim}, False


def _from_json(path: Path, first: str, blocks: Iterator[Block]) -> Iterator[_Entry]:
    for objects in json_objects(path, first, blocks):
        for line, raw in objects:
            try:
                value = msgspec.json.decode(raw)
                reviews = list(_claim_reviews(value))
            except (msgspec.DecodeError, RecursionError) as error:
                cause = str(error).removeprefix("JSON is malformed: ")
                raise fault(path, line, f"not JSON: {cause}") from None
            if not isinstance(value, dict):
                raise fault(path, line, f"expected a JSON object, not {shown(value)}")
            yield from ((line, review, True) for review in reviews)
            if not reviews:
                yield line, _HEADINGS.renamed(value), False


def _claim_reviews(value: object) -> Iterator[dict[str, Any]]:
    """Each ClaimReview in a JSON value: alone, in a list, in a `@graph`, or in a DataFeed."""
    if isinstance(value, dict):
        if "claimReviewed" in value or any(
            str(kind).endswith("ClaimReview") for kind in _many(value.get("@type"))
        ):
            fields = {field: _first(value, places) for field, places in _PLACES.items()}
            yield fields | {"appearances": _appearances(value)}
            return
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _claim_reviews(item)


def _appearances(review: dict[str, Any]) -> list[str]:
    items = [item for item in _many(review.get("itemReviewed")) if isinstance(item, dict)]
    works = [
        work for item in items for key in ("firstAppearance", "appearance") for work in _many(item.get(key))
    ]
    links = (_first(work, ("url", "@id")) if isinstance(work, dict) else work for work in works)
    return [link for link in links if isinstance(link, str)]


def _many(value: object) -> list[Any]:
    """In JSON-LD, any property may have one value or a list of them."""
    return value if isinstance(value, list) else [value]


def _first(review: dict[str, Any], places: tuple[str, ...]) -> Any:
    for place in places:
        values = [review]
        for key in place.split("."):
            values = [item for value in values if isinstance(value, dict) for item in _many(value.get(key))]
        for value in values:
            plain = next(filter(None, map(value.get, _WRAPPED)), None) if isinstance(value, dict) else value
            if plain not in (None, ""):
                return plain
    return None
