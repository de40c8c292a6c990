"""From other people's names to our fields. A table's headings and a JSON object's keys both go through here.

A field is taken from the column or path that `--field` names, if the record has it, and else from the best
of the headings that the field usually goes by.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Self

from scheduler.formats.limits import shown

#: `claim` often holds a claim's words and `claim_id` its id. If a record has both, the second is handed on
#: under this name, for its reader to compare.
RIVAL_CLAIM = "claim_id"

#: The headings of a user's time zone and language, in the users table and in events alike.
ZONE_HEADINGS, LANGUAGE_HEADINGS = (
    " ".join(map("".join, product(("", "user", "preferred", "ui", "profile", "account"), names, ends)))
    for names, ends in (
        (("timezone", "tz", "ianatimezone", "zoneinfo", "zone"), ("", "id", "name")),
        (("language", "lang", "locale", "inlanguage"), ("", "code", "tag", "preference")),
    )
)

_ABSENT = object()
_NAMES_SHOWN = 24
#: Avro's JSON wraps the value of a union, and MongoDB's that of a type that JSON lacks.
_WRAPPERS = frozenset({"string", "int", "long", "float", "double", "boolean", "$oid", "$date", "$numberLong"})
#: Neo4j writes `:START_ID(User)`, `name:ID` and `time:datetime`, or `_start`.
_NEO4J_END = re.compile(r"(?:.*:(start|end)_id(?:\(.*\))?|_(start|end))")
_NEO4J_TYPE = re.compile(r":(?:id|string|int|long|float|double|(?:local)?datetime)(?:[({\[].*)?$")


@dataclass(frozen=True)
class Headings:
    """The fields that a reader wants from a record, and the headings that each may have."""

    #: For each field, the headings it goes by, the best first, separated by spaces.
    headings: Mapping[str, str]
    required: Sequence[str]
    #: The fields' order in a file that has no header. Empty if a header is needed.
    order: Sequence[str] = ()
    #: Optional columns. If one is absent and another heading is close to its name, that gets a warning.
    expected: Sequence[str] = ()
    #: Other sets of fields that will do in place of `required`.
    alternatives: Sequence[Sequence[str]] = ()
    #: By field, what `--field` names. Empty text says that no column is this field.
    sources: Mapping[str, str] = field(default_factory=dict)

    def given(self, sources: Mapping[str, str]) -> Self:
        return replace(self, sources={name: sources[name] for name in self.headings if name in sources})

    def count(self, cells: Sequence[str]) -> int:
        """How many of these cells are headings that we know. A user's details are not: Lang is a name too."""
        known = (self._known.get(plain_heading(cell)) for cell in self._renamed(cells))
        return sum(name not in ("time_zone", "language") for name, _ in filter(None, known))

    def find(self, cells: Sequence[str]) -> dict[str, int]:
        """The place of each field that these cells name."""
        chosen, renamed = self.chosen(cells), self._renamed(cells)
        places = self.usual(renamed) | chosen
        if "claim" in places and "claim" not in chosen:
            for place, cell in enumerate(renamed):
                if place != places["claim"] and plain_heading(cell) == "claimid":
                    places[RIVAL_CLAIM] = place
        return {name: place for name, place in places.items() if self.sources.get(name) != ""}

    def chosen(self, cells: Sequence[str]) -> dict[str, int]:
        """The places that `--field` settles."""
        places = {name: _place_of(source, cells) for name, source in self.sources.items() if source}
        return {name: place for name, place in places.items() if place is not None}

    def usual(self, cells: Sequence[str]) -> dict[str, int]:
        """The places by the usual headings alone."""
        known = [(self._known.get(plain_heading(cell)), place) for place, cell in enumerate(cells)]
        ranked = [(found[1], cells[place] != found[0], place, found[0]) for found, place in known if found]
        return {name: place for *_, place, name in sorted(ranked, reverse=True)}

    def rivals(self, cells: Sequence[str]) -> Iterable[tuple[str, str, str]]:
        """Each required field that another column could be too, the heading used, and the other."""
        places, chosen = self.find(cells), self.chosen(cells)
        for place, cell in enumerate(cells):
            name, _ = self._known.get(plain_heading(cell), ("", 0))
            if name in self.required and name in places.keys() - chosen and place not in places.values():
                yield name, cells[places[name]], cell

    def needed(self, found: Collection[str]) -> Sequence[str]:
        """The set of required fields that these come closest to."""
        return min([self.required, *self.alternatives], key=lambda names: len(set(names) - set(found)))

    def missing(self, found: Collection[str]) -> list[str]:
        return [name for name in self.needed(found) if name not in found]

    def pick(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """The wanted fields of a JSON object."""
        values = list(record.values())
        fields = {name: values[place] for name, place in self._find_cached(tuple(record)).items()}
        for name, value in self.at_paths(record).items():
            fields[name] = value
            if name == "claim":
                fields.pop(RIVAL_CLAIM, None)
        return {name: _unwrapped(value) for name, value in fields.items()}

    def at_paths(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """The fields of a JSON object that `--field` settles."""
        values = {name: value_at(record, source) for name, source in self.sources.items() if source}
        return {name: value for name, value in values.items() if value is not _ABSENT}

    def _renamed(self, cells: Sequence[str]) -> Sequence[str]:
        """With our name on each column that `--field` names, so that it serves as no other field."""
        names = {place: name for name, place in self.chosen(cells).items()}
        return [names.get(place, cell) for place, cell in enumerate(cells)] if names else cells

    @cached_property
    def _known(self) -> dict[str, tuple[str, int]]:
        return {
            plain_heading(heading): (name, rank)
            for name, headings in self.headings.items()
            for rank, heading in enumerate([name, *headings.split()])
        }

    @cached_property
    def _find_cached(self) -> Callable[[tuple[str, ...]], dict[str, int]]:
        return lru_cache(maxsize=64)(self.find)


def plain_heading(text: str) -> str:
    """`Follower ID`, `follower_id` and `Time (UTC)` without their case, spacing and unit or type."""
    return _plain(text[:60])


@lru_cache(maxsize=4096)
def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower().strip('"')
    if end := _NEO4J_END.fullmatch(text):
        return f"{end[1] or end[2]}id"
    if text.startswith("__"):  # Debezium's own columns: `__deleted` is not a table's `deleted`.
        return text
    text = "id" if text.partition("(")[0] == ":id" else _NEO4J_TYPE.sub("", text)
    return re.sub(r"\((?:utc|gmt|unix|m?s)\)|[\s_.#-]|^:", "", text)


def remedy(missing: Sequence[str], found: Iterable[str]) -> str:
    """The advice that ends every error about a missing field."""
    names = list(found)
    listed = ", ".join(map(shown, names[:_NAMES_SHOWN])) + (", ..." if len(names) > _NAMES_SHOWN else "")
    flags = " ".join(f"--field {name}=NAME" for name in missing)
    if "claim" in missing and any(re.search("url|link", name, re.IGNORECASE) for name in names):
        flags += ", or for shares of links --field link=NAME"
    return f"found {listed or 'nothing'}. Say which to use with {flags}"


def paths(record: Mapping[str, Any], depth: int = 3) -> list[str]:
    """The dotted paths of a JSON object's values, for `remedy`."""
    found = []
    for key, value in record.items():
        inner = paths(value, depth - 1) if isinstance(value, dict) and depth else []
        found += [f"{key}.{path}" for path in inner] or [key]
    return found


def _place_of(source: str, cells: Sequence[str]) -> int | None:
    if source in cells:
        return cells.index(source)
    source = source.partition(".*")[0]  # In a table, the whole list is one column.
    plain = plain_heading(source) if len(source) <= 60 else None
    return next((place for place, cell in enumerate(cells) if cell and plain_heading(cell) == plain), None)


def value_at(value: object, path: str) -> object:
    """What a dotted path leads to. A key may have dots of its own, a number picks from a list,
    and `*` gives a list of what the rest of the path leads to in each item.
    """
    step, _, rest = path.partition(".")
    if step == "*":
        found = (value_at(item, rest) if rest else item for item in _items(value))
        return [_unwrapped(each) for item in found for each in _items(item) if each is not _ABSENT]
    if isinstance(value, dict):
        keys = list(value)
        if path in value:
            return value[path]
        if step not in value and (key := next((key for key in keys if path.startswith(f"{key}.")), None)):
            return value_at(value[key], path[len(key) + 1 :])
        if (place := _place_of(step, keys)) is None:
            return _ABSENT
        value = value[keys[place]]
    elif isinstance(value, list) and re.fullmatch("[0-9]{1,6}", step) and int(step) < len(value):
        value = value[int(step)]
    else:
        return _ABSENT
    return value_at(value, rest) if rest else value


def _items(value: object) -> list[object]:
    """Avro's JSON wraps a list that may be null."""
    value = value["array"] if isinstance(value, dict) and value.keys() == {"array"} else value
    return value if isinstance(value, list) else [value]


def _unwrapped(value: object) -> object:
    while isinstance(value, dict) and len(value) == 1 and _WRAPPERS.issuperset(value):
        [value] = value.values()
    return value
