"""Picks the words of each delivery: its claim's version in the user's language, or a fallback."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from scheduler.core.arrays import groups
from scheduler.core.contents import Catalogue, choose_version, present_contents, present_harm
from scheduler.core.deliveries import Subject
from scheduler.core.events import Content
from scheduler.core.ledger.claims import Claim, Notes
from scheduler.core.ledger.profiles import Labels


class Wording:
    def __init__(self, catalogue: Catalogue, notes: Notes, languages: Labels, default: str | None) -> None:
        self._catalogue, self._notes, self._languages, self._default = catalogue, notes, languages, default
        #: Deliveries that were decided in another language than their user's, by the kind of fallback.
        self.fallbacks: dict[str, int] = {"related": 0, "default": 0, "first": 0}
        self._lists_harms = any(content.harm for content in catalogue.values())

    @property
    def has_harms(self) -> bool:
        return self._lists_harms or self._notes.harms > 0

    def contents(self, name: str) -> list[Content]:
        """The claim's words in every language. The first is for a user whom no other suits."""
        return present_contents(*self._sources(name))

    def harm(self, name: str) -> float:
        return present_harm(*self._sources(name))

    def subjects(self, claims: Sequence[Claim], rows: NDArray[Any]) -> list[Subject]:
        """One subject for each claim, then one for each further language that these rows need.

        Each row's `subject` comes as an index into `claims`, and is changed to that of its words.
        """
        versions = [self.contents(claim.name) for claim in claims]
        tags = [tuple(version.language for version in each) for each in versions]
        # By (claim, version), the index of its subject.
        chosen = {(place, 0): place for place in range(len(claims))}
        has_choice = self._default or not self._languages.is_unused
        for language, members in self._languages.grouped(rows["user"]) if has_choice else ():
            if not (language or self._default):
                continue
            for place, among in groups(rows["subject"][members]):
                version, fallback = choose_version(tags[place], language, self._default)
                if version:
                    rows["subject"][members[among]] = chosen.setdefault((place, version), len(chosen))
                if fallback and tags[place]:
                    self.fallbacks[fallback] += len(among)
        return [
            Subject(
                claims[place].name,
                claims[place].first_shared,
                versions[place][version] if versions[place] else None,
            )
            for place, version in chosen
        ]

    def _sources(self, name: str) -> tuple[Content | None, Content | None]:
        note = self._notes.get(name)
        return self._catalogue.get(name), note.content if note else None
