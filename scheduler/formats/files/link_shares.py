"""A recording's shares of links, turned into shares of claims as the daemon would turn them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.events import Activity, Change, Prebunk, recorded_order
from scheduler.formats.links import Appearances


def resolve(
    links: Activity, changes: Sequence[Change], appearances: Appearances
) -> tuple[list[Activity], Activity, list[Change]]:
    """`links` has a link in place of each claim. A `prebunk` event counts from its own time on.

    Returns the shares of claims, the links that matched none, and the changes with each content as stored.
    """
    links, changes = links.in_recorded_order(), sorted(changes, key=recorded_order)
    shares: list[Activity] = []
    is_matched = np.zeros(len(links), np.bool_)
    done = 0

    def match_until(stop: int) -> None:
        if stop > done:
            encoded = links.objects[done:stop].dictionary_encode()
            found = [appearances.claims(link) for link in encoded.dictionary.to_pylist()]
            claims = pa.array(found, pa.list_(pa.string())).take(encoded.indices)
            rows = done + pc.list_parent_indices(claims).to_numpy()
            is_matched[rows] = True
            shares.append(Activity.of_shares(links.users.take(rows), claims.flatten(), links.times[rows]))

    for place, change in enumerate(changes):
        if isinstance(change, Prebunk):
            match_until(stop := int(links.times.searchsorted(change.time)))
            done = stop
            changes[place] = replace(change, content=appearances.announce(change.claim, change.content))
    match_until(len(links))
    return shares, links[np.flatnonzero(~is_matched)], changes
