"""The users who have been erased. Each is remembered only by a keyed hash of their id, and a date."""

from collections.abc import Callable
from functools import cached_property
from hashlib import blake2b

import numpy as np

from scheduler.core.arrays import Ints, Longs, Texts, as_bytes, texts, with_room
from scheduler.core.network.ids import UNKNOWN, IdTable
from scheduler.core.units import NEVER


class Erasures:
    def __init__(self, key: Callable[[], bytes]) -> None:
        """`key` is called once, when the first id has to be hashed."""
        self._get_key = key
        #: The hashes, in hex. A hash's number in this table is called an *entry*.
        self.hashes = IdTable(texts(()))
        #: By entry: the date of the latest opt-out, or `NEVER` once a `guard` has started the user afresh.
        self.dates: Longs = np.zeros(0, np.int64)

    def __bool__(self) -> bool:
        return bool(len(self.hashes))

    def hashes_of(self, ids: Texts) -> Texts:
        """Stored erasures depend on this function: it must never change."""
        return texts(blake2b(each, key=self._key, digest_size=16).hexdigest() for each in as_bytes(ids))

    def dates_of(self, ids: Texts) -> Longs:
        """The date of each id's erasure, or `NEVER` if it is not erased."""
        if not self:
            return np.full(len(ids), NEVER)
        entries = self.hashes.find(self.hashes_of(ids))
        return np.where(entries == UNKNOWN, NEVER, self.dates[entries])

    def set_dates(self, hashes: Texts, dates: Longs) -> Ints:
        """Set the dates of these distinct hashes. Returns their entries."""
        entries = self.hashes.find(hashes)
        entries[entries == UNKNOWN] = self.hashes.add(hashes.filter(entries == UNKNOWN))
        self.dates = with_room(self.dates, len(self.hashes), NEVER)
        self.dates[entries] = dates
        return entries

    @cached_property
    def _key(self) -> bytes:
        return self._get_key()
