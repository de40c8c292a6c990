"""The facts that events have stated about each user, and how they are saved, loaded and retained.

To add a kind of fact, give it an array in `Profiles`, a field in `SavedProfiles`, and a line in each method.
A user's *choice* is their latest opt-in or opt-out. A *key* stands for a user in checkpoints.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Ints, Longs, Texts, groups, texts, with_room
from scheduler.core.ledger.saved import SavedChoices, SavedProfiles, SavedZones
from scheduler.core.local_time import Calendar
from scheduler.core.network.ids import UNKNOWN, IdTable
from scheduler.core.network.live_graph import NO_CHOICE, OPTED_IN, LiveGraph
from scheduler.core.settings import Settings

#: The zone code of a user who has no zone of their own.
_DEFAULT = 0


class Profiles:
    """Each user's time zone, and their opt-in or opt-out, which is held in `LiveGraph.choice`."""

    def __init__(self, network: LiveGraph, settings: Settings) -> None:
        self._network, self.zones = network, UserZones(network.names, settings)

    def users_with_facts(self, start: int, stop: int) -> Ints:
        """The users in `range(start, stop)` with a fact to save. Anyone with an event's zone has a choice."""
        return (start + np.flatnonzero(self._network.choice[start:stop])).astype(np.int32)

    def must_keep(self, users: Ints) -> Bools:
        """Whether each user has a fact, so their id must stay. Anyone with an event's zone has a choice."""
        return np.asarray(self._network.choice[users] != NO_CHOICE)

    def save(self, users: Ints, keys_of: Callable[[Ints], Ints]) -> SavedProfiles:
        choices = SavedChoices(keys_of(users), self._network.choice[users] == OPTED_IN)
        zoned = users[self.zones.has_event_zone(users)]
        zones = SavedZones(keys_of(zoned), self.zones.event_zones(zoned)) if len(zoned) else SavedZones()
        return SavedProfiles(choices, zones)

    def load(self, saved: SavedProfiles, user_of_key: Ints) -> None:
        choices, zones = saved
        if len(choices.keys):
            self._network.set_guarded(user_of_key[choices.keys], choices.guarded)
        if len(zones.keys):
            self.zones.set_event_zones(user_of_key[zones.keys], zones.names)


class UserZones:
    """Each user's time zone: the one that an event last named, else the users file's, else the default."""

    def __init__(self, names: IdTable, settings: Settings) -> None:
        zones = settings.zones
        self.calendar = Calendar(zones.offsets, settings.quiet_hours)
        #: Zone names by code. Naming the default zone gives it a second code, as the default may change.
        self._names, self._codes = [zones.default], dict[str, int]()
        #: By user, the zone code from the users file, and from an event. Users past the end have none.
        self._from_file = np.zeros(len(names) if len(zones.users) else 0, np.int16)
        self._from_event = np.zeros(0, np.int16)
        users = names.find(zones.users)
        self._from_file[users[users != UNKNOWN]] = self._encode(zones.names)[users != UNKNOWN]

    def set_event_zones(self, users: Ints, zones: Texts) -> None:
        self._from_event = with_room(self._from_event, int(users.max(initial=-1)) + 1)
        self._from_event[users] = self._encode(zones)

    def has_event_zone(self, users: Ints) -> Bools:
        return np.asarray(_codes_of(users, self._from_event) != _DEFAULT)

    def event_zones(self, users: Ints) -> Texts:
        return texts(self._names).take(self._from_event[users])

    def by_zone(self, users: Ints) -> Iterator[tuple[str, Longs]]:
        """Group users by zone: yields each zone's name with its users' indices in `users`."""
        from_event = _codes_of(users, self._from_event)
        codes = np.where(from_event != _DEFAULT, from_event, _codes_of(users, self._from_file))
        return ((self._names[code], rows) for code, rows in groups(codes))

    def local(self, users: Ints, times: Longs) -> tuple[Longs, Bools]:
        """For `users[i]` at `times[i]`: the number of the local day, and whether it is in quiet hours."""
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
