"""`match --posts`: the events that would have come about, had each review been known from its date on."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from scheduler.core.errors import InputError
from scheduler.core.events import Prebunk, Retract, Share, recorded_order
from scheduler.formats.files.reviews import Review
from scheduler.formats.reading import Reading
from scheduler.formats.records.columns import IdReader, Times
from scheduler.formats.records.json_objects import JsonTable
from scheduler.formats.records.parts import read_parts
from scheduler.logs import printable
from scheduler.match.claims import Claims, by_source
from scheduler.match.posts import POST_HEADINGS, Matcher, Post, links_of

log = logging.getLogger(__name__)

#: The uncovered links that are listed, and that are counted: at twice as many, the rarer half is forgotten.
_LINKS_LISTED, _LINKS_COUNTED = 20, 200_000


def match_recording(
    posts: Path, reviews: Sequence[Review], reading: Reading, lookback: int
) -> tuple[list[Share | Prebunk | Retract], str]:
    """The events in recorded order, and a report for the user."""
    claims, matcher = Claims(verdicts=reading.verdicts), Matcher(reading, lookback)
    events, gaps = _take_up_by_date(reviews, claims, matcher)
    uncovered, start = Counter[str](), min(filter(None, (each.published for each in reviews)), default=0)
    spellings: dict[str, str] = {}
    for where, post in _read(posts, reading, matcher):
        try:
            time, links = matcher.user_and_time(post)[1], links_of(post)
            shares = matcher.shares(post, links)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        start = min(start or time, time)
        events += (
            each for each in shares if not any(a <= each.time < b for a, b in gaps.get(each.claim, ()))
        )
        for link in links:
            if not claims.covers(link):
                uncovered[link] += 1
                spellings.setdefault(link, links[link])
        if len(uncovered) > 2 * _LINKS_COUNTED:
            uncovered = Counter(dict(uncovered.most_common(_LINKS_COUNTED)))
            spellings = {link: spellings[link] for link in uncovered}

    counts = matcher.outcomes
    matcher.warn_of_unseen_fields()
    if counts["no_link"] == counts.total():
        log.warning("%s: no post has a link. If they are in another field, give --field link=NAME", posts)
    report = [
        f"{counts.total():,} posts: {counts['matched']:,} with a reviewed link, "
        f"{counts['too_old']:,} from over --lookback before its review, "
        f"{counts['unmatched']:,} with other links, {counts['no_link']:,} with no link",
        *(["The most shared links that no review covers:"] if uncovered else []),
        *(f"{n:>9,}  {printable(spellings[link])}" for link, n in uncovered.most_common(_LINKS_LISTED)),
    ]
    dated = (event if event.time else replace(event, time=start) for event in events)
    return sorted(dated, key=recorded_order), "\n".join(report)


def _take_up_by_date(
    reviews: Sequence[Review], claims: Claims, matcher: Matcher
) -> tuple[list[Share | Prebunk | Retract], dict[str, list[tuple[int, float]]]]:
    """Give `matcher` every link that ever counts. An undated review has the time 0.

    Returns the events, and by claim the spans of time in which its verdict keeps its links from counting.
    """
    events: list[Share | Prebunk | Retract] = []
    known: dict[str, list[Review]] = {}
    links: dict[str, dict[str, int]] = {}
    gaps: dict[str, list[tuple[int, float]]] = {}
    for date, batch in groupby(sorted(reviews, key=_date), _date):
        for source, own in (changed := by_source(batch)).items():
            known.setdefault(source, []).extend(own)
        for name, claim, called_for in claims.revise(known, date, changed):
            events += called_for
            spans, old = gaps.get(name), links.get(name, {})
            is_in_gap = spans is not None and spans[-1][1] > date
            if old and not claim.links and not is_in_gap:
                gaps.setdefault(name, []).append((date, math.inf))
            elif spans and claim.links and is_in_gap:
                spans[-1] = spans[-1][0], date
            matcher.relink(name, old, claim.links | old)
            links[name] = claim.links | old
    return events, gaps


def _date(review: Review) -> int:
    return review.published or 0


def _read(path: Path, reading: Reading, matcher: Matcher) -> Iterator[tuple[str, Post]]:
    """Each post, and where it stands."""
    times, ids = Times(reading), IdReader(reading)
    for part in read_parts(path, POST_HEADINGS, reading):
        if isinstance(part, JsonTable):
            for line, raw in (each for objects in part.objects() for each in objects):
                try:
                    post = matcher.decode(raw)
                except InputError as error:
                    raise InputError(f"{part.path}, line {line}: {error}") from None
                if post:
                    yield f"{part.path}, line {line}", {**part.constants, **post}
            continue
        matcher.saw(POST_HEADINGS.given(reading.fields).chosen(part.header))
        for rows in part:
            times.learn(rows.columns["time"].unique().to_pylist())
            matcher.date_order, users = times.date_order, ids.column(rows, "user").to_pylist()
            for row, (_, cells) in enumerate(rows.records()):
                yield rows.where(row), cells | {"user": users[row]}
