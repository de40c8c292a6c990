"""Turns shares of links into shares of claims, at the moment when they are applied.

A `prebunk` event changes what links mean. Matching them any earlier, as they are read, would make the result
depend on how polls and restarts fell.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scheduler.core.events import Prebunk, Share
from scheduler.formats.links import Appearances
from scheduler.formats.messages.decoding import NoEventError
from scheduler.formats.messages.fields import LinkShare
from scheduler.service.clocks.entries import CHANGE, Decoded, Entries
from scheduler.service.monitoring.metrics import Skipped


def resolved(
    entries: Entries,
    appearances: Appearances,
    on_link: Callable[[str, bool], None],
    on_skipped: Callable[[Skipped], None],
) -> Entries:
    """The same entries, with one for each claim of a link, and none for what is no event."""
    if (is_settled := entries.events.kinds < CHANGE).all():
        return entries
    rows: list[int] = []
    events: list[Decoded] = []
    for row in np.flatnonzero(~is_settled).tolist():
        match event := entries.others[row]:
            case NoEventError():
                on_skipped("deletion")
            case Prebunk():
                events.append(replace(event, content=appearances.announce(event.claim, event.content)))
            case LinkShare():
                claims = appearances.claims(event.link)
                on_link(event.link, bool(claims))
                if not claims:
                    on_skipped("unmatched_link")
                events += [Share(event.user, claim, event.time) for claim in claims]
            case _:
                events.append(event)
        rows += [row] * (len(events) - len(rows))
    settled = replace(
        Entries.of(entries.messages[np.array(rows, np.int64)], events), ranks=entries.ranks[rows]
    )
    order = np.argsort(np.append(np.flatnonzero(is_settled), rows), kind="stable")
    # Shares at one instant go by user and claim, as in a replay, and only now are the claims known.
    return Entries.join([entries.where(is_settled), settled])[order].in_order()
