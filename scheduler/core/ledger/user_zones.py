"""Each user's time zone: the one that an event last named, else the users file's, else the default."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Ints, Longs, Texts, groups, texts, with_room
from scheduler.core.local_time import Calendar
from scheduler.core.network.ids import UNKNOWN, IdTable
from scheduler.core.settings import Settings

#: The code of a user who has no zone of their own.
_DEFAULT = 0


class UserZones:
    def __init__(self, names: IdTable, settings: Settings) -> None:
        zones = settings.zones
        self.calendar = Calendar(zones.offsets, settings.quiet_hours)
        #: By code. An event that names the default zone gets another code, and outlasts a change of default.
        self._names, self._codes = [zones.default], dict[str, int]()
        #: By user, as far as any has one: the code of their zone in the users file, and in an event.
        self._listed = np.zeros(len(names) if len(zones.users) else 0, np.int16)
        self._told = np.zeros(0, np.int16)
        users = names.find(zones.users)
        self._listed[users[users != UNKNOWN]] = self._encode(zones.names)[users != UNKNOWN]

    def tell(self, users: Ints, zones: Texts) -> None:
        """Events have named these zones."""
        self._told = with_room(self._told, int(users.max(initial=-1)) + 1)
        self._told[users] = self._encode(zones)

    def was_told(self, users: Ints) -> Bools:
        told: Bools = _codes_of(users, self._told) != _DEFAULT
        return told

    def told(self, users: Ints) -> Texts:
        return texts(self._names).take(self._told[users])

    def by_zone(self, users: Ints) -> Iterator[tuple[str, Longs]]:
        """Each zone's name, and where its users stand among these."""
        told = _codes_of(users, self._told)
        codes = np.where(told != _DEFAULT, told, _codes_of(users, self._listed))
        return ((self._names[code], rows) for code, rows in groups(codes))

    def local(self, users: Ints, times: Longs) -> tuple[Longs, Bools]:
        """Each user's local day at their time, and whether that is in quiet hours."""
        days, quiet = np.empty(len(users), np.int64), np.empty(len(users), np.bool_)
        for zone, rows in self.by_zone(users):
            days[rows], quiet[rows] = self.calendar.local(zone, times[rows])
        return days, quiet

    def _encode(self, zones: Texts) -> Ints:
        encoded = zones.dictionary_encode()
        names = encoded.dictionary.to_pylist()
        for name in names:
            if self._codes.setdefault(name, len(self._names)) == len(self._names):
                self._names.append(name)
        codes: Ints = np.array([self._codes[name] for name in names], np.int32)[encoded.indices.to_numpy()]
        return codes


def _codes_of(users: Ints, by_user: NDArray[np.int16]) -> Ints:
    codes, inside = np.full(len(users), _DEFAULT, np.int32), users < len(by_user)
    codes[inside] = by_user[users[inside]]
    return codes
