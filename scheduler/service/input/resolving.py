"""Turns shares of links into shares of claims, at the moment when they are applied.

A `prebunk` event changes what links mean. Matching them any earlier, as they are read, would make the result
depend on how polls and restarts fell.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter

from scheduler.core.events import Prebunk, Share
from scheduler.formats.links import Appearances
from scheduler.formats.messages.decoding import NoEventError
from scheduler.formats.messages.fields import LinkShare
from scheduler.service.clocks.merge import Entry
from scheduler.service.monitoring.metrics import Skipped

_UNSETTLED = frozenset({LinkShare, Prebunk, NoEventError})


def resolved(
    entries: Sequence[Entry],
    appearances: Appearances,
    on_link: Callable[[str, bool], None],
    on_skipped: Callable[[Skipped], None],
) -> Sequence[Entry]:
    """The same entries, with one for each claim of a link, and none for what is no event."""
    if _UNSETTLED.isdisjoint([type(entry.event) for entry in entries]):
        return entries
    result = []
    for entry in entries:
        match event := entry.event:
            case NoEventError():
                on_skipped("deletion")
            case Prebunk():
                content = appearances.announce(event.claim, event.content)
                result.append(entry._replace(event=replace(event, content=content)))
            case LinkShare():
                claims = appearances.claims(event.link)
                on_link(event.link, bool(claims))
                if not claims:
                    on_skipped("unmatched_link")
                *place, tie = entry.rank
                for claim in claims:
                    rank = (*place, (event.user, claim) if tie else ())
                    result.append(entry._replace(rank=rank, event=Share(event.user, claim, event.time)))
            case _:
                result.append(entry)
    # Shares at one instant go by user and claim, as in a replay, and only now are the claims known.
    return sorted(result, key=attrgetter("rank"))
