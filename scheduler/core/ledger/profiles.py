"""The facts that events have stated about each user, and how they are saved, loaded and retained.

To add a kind of fact, give it an array in `Profiles`, a field in `SavedProfiles`, and a line in each method.
A user's *choice* is their latest opt-in or opt-out. A *key* stands for a user in checkpoints.
"""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from scheduler.core.arrays import Bools, Bytes, Ints, Longs, Texts, groups, kernel, texts, with_room
from scheduler.core.events import GUARD, UNGUARD, split_details
from scheduler.core.ledger.saved import SavedChoices, SavedLabels, SavedProfiles
from scheduler.core.local_time import Calendar
from scheduler.core.network.ids import UNKNOWN, IdTable
from scheduler.core.network.live_graph import NO_CHOICE, OPTED_IN, OPTED_OUT, UNCERTAIN, LiveGraph
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER

#: The code of a user who has no label of their own.
_DEFAULT = 0


class Profiles:
    """Each user's time zone, language and choice. The choice itself is held in `LiveGraph.choice`."""

    def __init__(self, network: LiveGraph, settings: Settings) -> None:
        self._network, self.zones = network, UserZones(network.names, settings)
        self.languages = Labels(
            network.names, "", settings.user_languages.users, settings.user_languages.tags
        )
        #: By user, the latest date on a `guard` that applied, and on an `unguard` or `erase`; or `NEVER`.
        self._opted_in_at, self._opted_out_at = np.zeros(0, np.int64), np.zeros(0, np.int64)

    def record_choices(self, kinds: Bytes, users: Ints, dates: Longs) -> Bools:
        """Apply the guards and unguards among these events. Returns which are guards that were ignored."""
        self._grow()
        return _record(self._network.choice, self._opted_in_at, self._opted_out_at, kinds, users, dates)

    def opt_out(self, users: Ints, dates: Longs) -> None:
        self.record_choices(np.full(len(users), UNGUARD, np.uint8), users, dates)

    def record_details(self, users: Ints, details: Texts) -> None:
        """Set the zones and languages that distinct users' guards or profiles name."""
        encoded = details.dictionary_encode()
        columns = zip(*map(split_details, encoded.dictionary.to_pylist()), strict=True)
        for labels, column in zip((self.zones, self.languages), columns, strict=False):
            values = texts(column).take(encoded.indices)
            labels.set_by_event(users[values.is_valid().to_numpy(zero_copy_only=False)], values.drop_null())

    def choice_dates(self, users: Ints) -> tuple[Longs, Longs]:
        """The date of each user's latest opt-in, and of their latest opt-out."""
        return _at(self._opted_in_at, users, NEVER), _at(self._opted_out_at, users, NEVER)

    def has_facts(self, users: Ints) -> Bools:
        has_choice: Bools = self._network.choice[users] != NO_CHOICE
        return has_choice | self.zones.is_set_by_event(users) | self.languages.is_set_by_event(users)

    def clear(self, users: Ints) -> None:
        self._grow()
        self._opted_in_at[users] = self._opted_out_at[users] = NEVER
        self.zones.clear(users)
        self.languages.clear(users)

    def date_uncertain_choices(self, date: int) -> None:
        """Give this date to the opt-outs from storage formats 1 and 2, which had none."""
        if len(users := np.flatnonzero(self._network.choice == UNCERTAIN)):
            self._opted_out_at[users] = date

    def save(self, users: Ints, keys_of: Callable[[Ints], Ints]) -> SavedProfiles:
        users = users[self.has_facts(users)]
        choices = SavedChoices(keys_of(users), self._network.choice[users], *self.choice_dates(users))
        return SavedProfiles(choices, self.zones.save(users, keys_of), self.languages.save(users, keys_of))

    def load(self, saved: SavedProfiles, user_of_key: Ints) -> None:
        # When shards are merged, one may have missed an opt-out that another has stored.
        is_current = saved.choices.opted_out_at >= self.choice_dates(user_of_key[saved.choices.keys])[1]
        keys, choices, opted_in_at, opted_out_at = SavedChoices._make(
            cast(NDArray[Any], column)[is_current] for column in saved.choices
        )
        if len(users := user_of_key[keys]):
            self._grow()
            self._network.set_choices(users, choices)
            self._opted_in_at[users], self._opted_out_at[users] = opted_in_at, opted_out_at
        for labels, (keys, names) in ((self.zones, saved.zones), (self.languages, saved.languages)):
            labels.set_by_event(user_of_key[keys], names)

    def _grow(self) -> None:
        count = len(self._network.names)
        self._opted_in_at = with_room(self._opted_in_at, count, NEVER)
        self._opted_out_at = with_room(self._opted_out_at, count, NEVER)


@kernel
def _record(
    choice: NDArray[np.int8], opted_in_at: Longs, opted_out_at: Longs, kinds: Bytes, users: Ints, dates: Longs
) -> Bools:
    ignored = np.zeros(len(users), np.bool_)
    for row, user in enumerate(users):
        if kinds[row] == UNGUARD:
            choice[user], opted_out_at[user] = OPTED_OUT, max(opted_out_at[user], dates[row])
        elif kinds[row] == GUARD and dates[row] < opted_out_at[user]:
            ignored[row] = True
        elif kinds[row] == GUARD:
            choice[user], opted_in_at[user] = OPTED_IN, max(opted_in_at[user], dates[row])
    return ignored


class Labels:
    """A short text for each user: the one that an event last named, else the users file's, else a default."""

    def __init__(self, names: IdTable, default: str, listed: Texts, their_labels: Texts) -> None:
        #: Labels by code. Naming the default gives it a second code, as the default may change.
        self._labels, self._codes = [default], dict[str, int]()
        #: By user, the code from the users file, and from an event. Users past the end have none.
        self._from_file = np.zeros(len(names) if len(listed) else 0, np.int32)
        self._from_event = np.zeros(0, np.int32)
        users = names.find(listed)
        self._from_file[users[users != UNKNOWN]] = self._encode(their_labels)[users != UNKNOWN]

    @property
    def is_unused(self) -> bool:
        """True if no user has had a label of their own."""
        return not self._codes

    def set_by_event(self, users: Ints, labels: Texts) -> None:
        if len(users):
            self._from_event = with_room(self._from_event, int(users.max()) + 1)
            self._from_event[users] = self._encode(labels)

    def is_set_by_event(self, users: Ints) -> Bools:
        return np.asarray(_at(self._from_event, users, _DEFAULT) != _DEFAULT)

    def clear(self, users: Ints) -> None:
        self._from_event[users[users < len(self._from_event)]] = _DEFAULT

    def save(self, users: Ints, keys_of: Callable[[Ints], Ints]) -> SavedLabels:
        if not len(users := users[self.is_set_by_event(users)]):
            return SavedLabels()
        return SavedLabels(keys_of(users), texts(self._labels).take(self._from_event[users]))

    def own(self, users: Ints) -> str | None:
        """The label of the one user in `users`. None if they have only the default."""
        code = _at(self._from_event, users, _DEFAULT)[0] or _at(self._from_file, users, _DEFAULT)[0]
        return None if code == _DEFAULT else self._labels[int(code)]

    def grouped(self, users: Ints) -> Iterator[tuple[str, Longs]]:
        """Group users by label: yields each label with its users' indices in `users`."""
        from_event = _at(self._from_event, users, _DEFAULT)
        codes = np.where(from_event != _DEFAULT, from_event, _at(self._from_file, users, _DEFAULT))
        return ((self._labels[code], rows) for code, rows in groups(codes))

    def _encode(self, labels: Texts) -> Ints:
        encoded = labels.dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        for label in distinct:
            if self._codes.setdefault(label, len(self._labels)) == len(self._labels):
                self._labels.append(label)
        codes: Ints = np.array([self._codes[label] for label in distinct], np.int32)[
            encoded.indices.to_numpy()
        ]
        return codes


class UserZones(Labels):
    def __init__(self, names: IdTable, settings: Settings) -> None:
        zones = settings.zones
        super().__init__(names, zones.default, zones.users, zones.names)
        self.calendar = Calendar(zones.offsets, settings.quiet_hours)

    def local(self, users: Ints, times: Longs) -> tuple[Longs, Bools]:
        """For `users[i]` at `times[i]`: the number of the local day, and whether it is in quiet hours."""
        days, quiet = np.empty(len(users), np.int64), np.empty(len(users), np.bool_)
        for zone, rows in self.grouped(users):
            days[rows], quiet[rows] = self.calendar.local(zone, times[rows])
        return days, quiet


def _at(by_user: NDArray[Any], users: Ints, default: int) -> NDArray[Any]:
    """`by_user[users]`, with `default` for the users past its end."""
    values, inside = np.full(len(users), default, by_user.dtype), users < len(by_user)
    values[inside] = by_user[users[inside]]
    return values
