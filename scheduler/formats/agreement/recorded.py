"""Checks that a recording's ids match its graph, guarded users and catalogue."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from scheduler.core.arrays import Texts, texts
from scheduler.core.errors import InputError
from scheduler.core.events import FOLLOW, GUARD, Activity, Content, Prebunk, dates_of, shares_in
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.agreement import findings
from scheduler.formats.agreement.findings import SAME_CLAIMS, SAME_IDS, SAME_LINKS, Overlap, first_of
from scheduler.formats.files.events import Events
from scheduler.formats.reading import Reading


def review(
    events: Events,
    graph: LoadedGraph,
    guarded: Texts | None,
    catalogue: Mapping[str, Content],
    claim_ttl: int | None,
    reading: Reading,
    *,
    is_replay: bool = True,
) -> None:
    """Warn of inputs with few ids in common. For a replay, raise `InputError` if two have none."""
    shares = shares_in(events.steps)
    times = np.concatenate([events.unmatched.times, *map(dates_of, events.steps)])
    if len(times) and (text := findings.time_warning(int(times.min()), int(times.max()))):
        reading.warn(text)
    if claim_ttl and (text := _check_ttl(shares, claim_ttl)):
        reading.warn(text)
    for found, is_fatal in _overlaps(events, shares, graph, guarded, catalogue):
        if is_fatal and is_replay:
            raise InputError(str(found))
        reading.warn(str(found))


def _overlaps(
    events: Events,
    shares: Activity,
    graph: LoadedGraph,
    guarded: Texts | None,
    catalogue: Mapping[str, Content],
) -> Iterator[tuple[Overlap, bool]]:
    """The overlaps that deserve a warning, each with whether it makes a replay meaningless."""
    activity = Activity.join([step for step in events.steps if isinstance(step, Activity)])
    follows = activity.of_kind(FOLLOW)
    added = pa.concat_arrays([follows.users, follows.objects])
    announced = [(step.claim, step.content) for step in events.steps if isinstance(step, Prebunk)]
    contents = [*catalogue.items(), *announced]

    if unmatched := len(events.unmatched):
        example = next((link for _, content in contents for link in content.appearances), None)
        counts = events.link_count - unmatched, events.link_count
        missing = first_of(events.unmatched.objects)
        yield Overlap("shared links", "the catalogue", *counts, missing, example, SAME_LINKS), not len(shares)

    users = {"sharers": shares.users.unique()}
    if guarded is not None:
        later = activity.of_kind(GUARD).users
        users["guarded users"] = pa.concat_arrays([guarded, later]).unique()
    for what, ids in users.items():
        found = findings.in_graph(what, ids, graph, added)
        if found.is_few or found.remedy != SAME_IDS:
            yield found, found.is_none

    if catalogue:
        claims, known = shares.objects.unique(), texts(dict(contents))
        found = findings.overlap("shared claims", claims, "the catalogue", known, SAME_CLAIMS)
        # Either may well be far larger than the other.
        if found.is_few and 2 * found.found < len(known):
            yield found, found.is_none


def _check_ttl(shares: Activity, ttl: int) -> str | None:
    """A warning if a claim is shared again after its TTL. `shares` are in time order."""
    if len(shares) < 2 or shares.times[-1] - shares.times[0] <= ttl:
        return None
    claims = shares.objects.dictionary_encode().indices.to_numpy()
    order = np.argsort(claims, kind="stable")
    gaps = np.diff(shares.times[order]) * (np.diff(claims[order]) == 0)
    worst = int(gaps.argmax())
    if gaps[worst] <= ttl:
        return None
    return findings.ttl_warning(shares.objects[int(order[worst])].as_py(), int(gaps[worst]), ttl)
