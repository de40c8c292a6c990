"""The catalogue: what each claim's prebunk says, and where the claim has appeared.

A table of the operator's own is refused at its first fault. A feed of fact checks, or a table with their
ratings, is other people's work, so a bad review in it is skipped with a warning.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from scheduler.core.contents import Catalogue
from scheduler.core.errors import InputError
from scheduler.formats.files import fact_checks
from scheduler.formats.files.entries import Entry, EntryReader
from scheduler.formats.files.fact_checks import PLACES
from scheduler.formats.files.reviews import Review, catalogue_of
from scheduler.formats.limits import shown
from scheduler.formats.messages.decoding import two_claims
from scheduler.formats.messages.fields import MissingFieldError, parse_harm
from scheduler.formats.naming import LANGUAGE_HEADINGS, RIVAL_CLAIM, Headings, paths, plain_heading, remedy
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.cells import NO_VALUE
from scheduler.formats.records.columns import IdReader
from scheduler.formats.records.json_objects import JsonTable
from scheduler.formats.records.parts import read_parts
from scheduler.formats.records.rows import Part
from scheduler.formats.records.tables import Table
from scheduler.formats.verdicts import by_words

_HEADINGS = Headings(
    {
        "claim": "claim_id id",
        "title": "headline",
        "text": "body summary description",
        "link": "url",
        "language": LANGUAGE_HEADINGS,
        "appearances": "",
        "harm": "",
        "published": "date_published review_date published_at publish_date claimReview.0.reviewDate"
        " published_date publication_date reviewed_at date",
        "claim_reviewed": "claim_text statement",
        "verdict": " ".join(PLACES["verdict"])
        + " alternateName rating.alternateName claimReview.0.textualRating claimReview.textualRating"
        + " ruling veracity veredicto veredito verdetto",
        "rating": "rating_name rating_label rating_text verdict_text truth_rating review_rating"
        " review_verdict claim_rating our_rating fact_check_rating fact_check_verdict",
        "label": "class classification conclusion assessment truth truth_value is_true bewertung",
        "rating_value": " ".join([*PLACES["rating_value"], "score"]),
        "best_rating": " ".join([*PLACES["best_rating"], "max_rating", "max_score"]),
        "worst_rating": " ".join([*PLACES["worst_rating"], "min_rating", "min_score"]),
    },
    required=["claim"],
    expected=("title", "text", "link", "language", "appearances", "verdict", "harm"),
)
#: A table with one of these columns was exported from fact checks.
_OF_AN_EXPORT = {"claim_reviewed", "verdict", "rating", "rating_value"}
#: Headings, as `plain_heading` gives them, of data sets that list false stories under their own headlines.
_OF_STORIES = re.compile(
    r"(news|article|story|post|site|fake)(url|link|title)|tweetids?|(is)?fake(news)?|label|domain"
    r"|(retweet|share|like)s?(count)?"
)
_OF_VERDICTS = re.compile(r"verdict|(?<!ope)rating|ruling|truth|judge?ment|accura")
#: Warnings shown for each kind of fault. A feed may have thousands, so the rest are only counted.
_WARNINGS_OF_A_KIND = 5
_VERDICTS_LISTED = 40
#: A claim's id with this many spaces is the claim's own words. With fewer it may be a topic, and a title.
_SPACES_IN_A_SENTENCE = 2


def read_catalogue(path: Path, reading: Reading = DEFAULT_READING) -> Catalogue:
    """By claim. The file is a table, JSON with the same fields, or published fact checks."""
    return _read(path, reading)[1]


def read_reviews(path: Path, reading: Reading = DEFAULT_READING) -> list[Review]:
    """Every entry of the file, in its order, with the warnings and errors of `read_catalogue`."""
    return _read(path, reading)[0]


def _read(path: Path, reading: Reading) -> tuple[list[Review], Catalogue]:
    if "text" in _HEADINGS.usual([reading.fields.get("link", "")]):  # `link=text` is meant for posts.
        reading = replace(reading, fields={k: v for k, v in reading.fields.items() if k != "link"})
    reader = _Reader(reading)
    for part in read_parts(path, _HEADINGS, reading):
        reader.add_part(part)
    return reader.reviews, reader.finish(path)


class _Reader:
    def __init__(self, reading: Reading) -> None:
        self.reviews: list[Review] = []
        self._reading, self._headings = reading, _HEADINGS.given(reading.fields)
        self._entries, self._ids = EntryReader(reading, self._warn), IdReader(reading)
        self._faults_by_kind: Counter[str] = Counter()
        #: Where the operator's own entries stand, and the headings of all that are not fact checks.
        self._own, self._headings_seen = set[str](), set[str]()
        #: The headings of the columns whose first cells have a true verdict.
        self._with_true = set[str]()

    def add_part(self, part: Part) -> None:
        self._headings_seen.update(part.folders)
        cells = part.first_cells()
        self._with_true.update(heading for heading, cell in cells if cell != heading and by_words(cell, {}))
        if isinstance(part, JsonTable):
            self._add_objects(part)
        else:
            self._add_rows(part)

    def _add_objects(self, part: JsonTable) -> None:
        is_feed, faults = False, []
        for line, raw in chain.from_iterable(part.objects()):
            where = f"{part.path}, line {line}"
            try:
                # Python's parser lets a raw line break or half a surrogate pair by, to cost only a field.
                value = json.loads(raw.decode(), strict=False)
                reviews = list(fact_checks.reviews_in(value))
                for review in reviews:
                    is_feed = True
                    self._add(
                        where, fact_checks.entry_of(review, self._headings.at_paths(review)), is_own=False
                    )
                if not isinstance(value, dict) and not reviews:
                    raise InputError(f"{where}: expected a JSON object, not {shown(value)}")
                if not (reviews or fact_checks.is_published(value)):
                    fields = {**part.constants, **self._headings.pick(value)}
                    self._add_row(where, fields, paths(value), fields, value)
            except InputError as error:
                faults.append(str(error))
            except (ValueError, RecursionError) as error:
                faults.append(f"{where}: not JSON: {getattr(error, 'msg', 'too deep or too long')}")
        for fault in faults:  # Only at a file's end is it known whether it is a feed.
            if not is_feed:
                raise InputError(fault)
            self._skip(fault)

    def _add_rows(self, part: Part) -> None:
        if isinstance(part, Table):
            part.allow_long_rows(None if _OF_AN_EXPORT.isdisjoint(part.places) else self._skip)
        for rows in part:
            claims = self._ids.check(self._ids.cells(rows, "claim"), rows.where).to_pylist()
            if "published" in rows.columns:
                self._entries.times.learn(rows.columns["published"].unique().to_pylist())
            for row, (_, fields) in enumerate(rows.records()):
                self._add_row(rows.where(row), fields | {"claim": claims[row]}, part.header, rows.columns, {})

    def _add_row(
        self,
        where: str,
        fields: dict[str, Any],
        found: Sequence[str],
        columns: Iterable[str],
        value: dict[str, Any],
    ) -> None:
        """`found` are the file's headings, `columns` our names for those that we read, `value` a JSON row."""
        rival, claim = fields.get(RIVAL_CLAIM), fields.get("claim")
        if rival and claim and str(rival) != str(claim):
            raise InputError(f"{where}: {two_claims(claim, rival)}")
        entry = {name: [cell] for name, cell in fields.items() if cell not in (None, "")}
        entry = {"claim": [], "is_row": [True]} | entry
        for name in ("verdict", "rating", "rating_value", "best_rating", "worst_rating") if value else ():
            nested = fact_checks.values_at(value, PLACES.get(name, ()))
            entry[name] = nested + fact_checks.values_at(fields, (name,))
        # An export keeps the false claim's words in some column.
        myths = [
            fields.get("claim_reviewed"),
            claim if str(claim).count(" ") >= _SPACES_IN_A_SENTENCE else None,
        ]
        if self._reading.fields.get("text") not in found and fact_checks.is_flattened_reply(found):
            myths.append(fields.get("text"))
        entry["myths"] = list(filter(None, myths))
        self._headings_seen.update(found)
        try:
            # No fact check has a harm, so it is the operator's own in any table.
            harm = fields.get("harm")
            entry["harm"] = [] if str(harm).lower() in {*NO_VALUE} - {"nan"} else [parse_harm(harm)]
            self._add(where, entry, is_own=_OF_AN_EXPORT.isdisjoint(columns))
        except MissingFieldError as error:
            raise InputError(f"{where}: {error}; {remedy(error.names, found)}") from None
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def _add(self, where: str, entry: Entry, *, is_own: bool) -> None:
        try:
            self.reviews.append(self._entries.review(where, entry, is_own=is_own))
        except InputError as error:
            if is_own:
                raise
            name = next(chain(entry.get("link", ()), entry["claim"]), None)
            self._skip(f"{where}: {f'the review {shown(name)}' if name else 'a review'}: {error}")
        if is_own:
            self._own.add(where)

    def finish(self, path: Path) -> Catalogue:
        catalogue, warn = catalogue_of(self.reviews, self._on_clash), self._reading.warn
        for review in self.reviews:
            if review.is_true and review.claim in catalogue.rated_true:
                text = f"{review.where}: the claim {shown(review.claim)} is rated true, and is left out"
                self._warn("rate their claim true", text)
        for kind, count in self._faults_by_kind.items():
            if count > _WARNINGS_OF_A_KIND:
                warn(f"{path}: in all, {count:,} reviews {kind}")
        if unknown := self._entries.unknown_verdicts:
            listed = [f"{shown(text)} ({count:,})" for text, count in unknown.most_common(_VERDICTS_LISTED)]
            more = f" and {len(unknown) - len(listed):,} more" if len(unknown) > len(listed) else ""
            warn(
                f"{path}: these verdicts are not recognised, so their claims get prebunks unless a score "
                f"rates them true: {', '.join(listed)}{more}. Class each with --verdict WORDS=true or =false"
            )
        if not unknown and (heading := self._unread_verdicts()):
            warn(
                f"{path}: no claim is rated, but the column {shown(heading)} may hold verdicts. "
                "Name it with --field verdict=NAME, or give --field verdict= if there is none"
            )
        if sign := self._sign_of_stories():
            warn(
                f"{path}: this looks like a list of false stories and not of their reviews, as {sign}. "
                "Its titles and texts would be sent as prebunks; choose others with --field title=NAME "
                "--field text=NAME"
            )
        if not catalogue:
            warn(f"{path}: there are no prebunks in it")
        return catalogue

    def _unread_verdicts(self) -> str | None:
        if "verdict" in self._reading.fields or any(each.is_true is not None for each in self.reviews):
            return None
        named = (each for each in self._headings_seen if _OF_VERDICTS.search(each.lower()))
        return min((each for each in (*named, *self._with_true) if not _HEADINGS.usual([each])), default=None)

    def _sign_of_stories(self) -> str | None:
        titled = [review.content for review in self.reviews if review.content.title or review.content.text]
        if not titled or "title" in self._reading.fields:
            return None
        headings = (
            each for each in sorted(self._headings_seen) if _OF_STORIES.fullmatch(plain_heading(each))
        )
        if heading := next(headings, None):
            return f"it has the column {shown(heading)}"
        if 2 * sum(content.link in content.appearances for content in titled) > len(titled):
            return "its links are those at which the claims appeared"
        return None

    def _on_clash(self, about: str, review: Review, kept: Review) -> None:
        file, _, line = kept.where.rpartition(", ")
        place = line if review.where.startswith(file) else kept.where
        other = "prebunk" if about == "words" else about
        clash = f"{review.where}: the claim {shown(review.claim)} has another {other} on {place}"
        if about == "words" and review.where in self._own:
            raise InputError(f"{clash}; keep one of them, or give each its language")
        # In a feed, several fact-checkers have often reviewed one claim.
        self._warn(f"are of a claim that has another {other}", f"{clash}, which is the one used")

    def _skip(self, fault: object) -> None:
        self._warn("cannot be used", f"{fault}; it is skipped")

    def _warn(self, kind: str, warning: str) -> None:
        self._faults_by_kind[kind] += 1
        if self._faults_by_kind[kind] <= _WARNINGS_OF_A_KIND:
            self._reading.warn(warning)
