"""From reviews to claims, and to the events that a change in the reviews calls for.

A *source* is a claim's id in the catalogue. Sources in different languages that share an appearance make one
claim, which takes the id of the first. A source never moves to another claim, so an id never changes.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from scheduler.core.contents import DEFAULT_HARM, language_key, present_contents
from scheduler.core.events import Content, Prebunk, Retract
from scheduler.formats.files.reviews import Review, catalogue_of
from scheduler.formats.limits import shown
from scheduler.formats.links import is_home_page, normal_link
from scheduler.formats.verdicts import by_words

log = logging.getLogger(__name__)

#: Limits that keep a `Claim` within one Kafka record: the bytes of its links, and its earlier wordings.
_MAX_LINK_BYTES, _MAX_REPLACED = 256 * 1024, 64


class Claim(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What has been done for one claim. It is stored as JSON, so its fields may only be added to."""

    sources: tuple[str, ...] = ()
    #: By normal link, the time since which it has counted as an appearance.
    links: dict[str, int] = {}
    #: By language, a digest of the words that were last sent; and the digests of those sent before.
    words: dict[str, str] = {}
    replaced: tuple[str, ...] = ()
    harm: float = DEFAULT_HARM
    retracted: bool = False


class Revision(NamedTuple):
    name: str
    claim: Claim
    events: list[Prebunk | Retract]


class Claims:
    def __init__(self, stored: Mapping[str, Claim] = {}, verdicts: Mapping[str, bool] = {}) -> None:
        """`verdicts` are the operator's own classes."""
        self.by_name, self._verdicts = dict(stored), verdicts
        self._name_of = {source: name for name, claim in self.by_name.items() for source in claim.sources}
        #: By normal link, the claims that it has been an appearance of.
        self._names_at: dict[str, tuple[str, ...]] = {}
        for name, claim in self.by_name.items():
            self._note_links(name, claim.links)

    def revise(
        self,
        reviews: Mapping[str, Sequence[Review]],
        moment: int,
        changed: Iterable[str] | None = None,
        *,
        may_be_old: bool = False,
    ) -> Iterator[Revision]:
        """Take up the reviews of the `changed` sources, or of all. `reviews` has every source's.

        With `may_be_old`, words that were sent and then replaced are not sent again.
        """
        sources = list(reviews if changed is None else changed)
        new = [source for source in sources if source not in self._name_of]
        before = dict(self.by_name) if changed is None else {}
        before |= {name: self.by_name[name] for name in filter(None, map(self._name_of.get, sources))}
        links = {source: _links(reviews[source]) for source in sources}
        for source in sources:
            if name := self._name_of.get(source):
                self._note_links(name, links[source])
        for source in sorted(new, key=lambda source: min(each.published or 0 for each in reviews[source])):
            name = self._name_of[source] = self._translated_claim(source, links[source], reviews) or source
            claim = self.by_name.get(name, Claim())
            before.setdefault(name, claim)
            self.by_name[name] = msgspec.structs.replace(claim, sources=(*claim.sources, source))
            self._note_links(name, links[source])
        for name, old in before.items():
            claim, events = self.by_name[name], list[Prebunk | Retract]()
            if not claim.retracted:
                own = [source for source in claim.sources if source in reviews]
                found = [link for source in own for link in links.get(source) or _links(reviews[source])]
                together = [replace(each, claim=name) for source in own for each in reviews[source]]
                if content := catalogue_of(together).get(name):
                    claim, events = _revised(name, claim, content, found, moment, may_be_old)
                else:
                    claim, events = self._withdrawn(name, claim, together, moment)
            if claim != old:
                self.by_name[name] = claim
                yield Revision(name, claim, events)

    def covers(self, link: str) -> bool:
        """Whether any review so far, whatever its verdict, has had this normal link as an appearance."""
        return link in self._names_at

    def _withdrawn(
        self, name: str, claim: Claim, reviews: list[Review], moment: int
    ) -> tuple[Claim, list[Prebunk | Retract]]:
        """Stop matching a claim that is rated true, or has no review left. A retraction is for good."""
        if reviews and (claim.words or claim.links):
            if self._is_clearly_true(reviews):
                return Claim(claim.sources, retracted=True), [Retract(name, moment)]
            if claim.links:
                log.warning("%s may be true: it is not retracted, but is no longer matched", shown(name))
        return msgspec.structs.replace(claim, links={}), []

    def _is_clearly_true(self, reviews: list[Review]) -> bool:
        """Not by a top score beside unknown words, nor against a review of the same date."""
        latest = max((each for each in reviews if each.is_true), key=lambda each: each.published or 0)
        rivals = (each for each in reviews if each.is_true is False and each.published == latest.published)
        words = latest.content.verdict
        return not (latest.published and any(rivals)) and (not words or bool(by_words(words, self._verdicts)))

    def _note_links(self, name: str, links: Iterable[str]) -> None:
        for link in links:
            if name not in (names := self._names_at.get(link, ())):
                self._names_at[link] = (*names, name)

    def _translated_claim(
        self, source: str, links: list[str], reviews: Mapping[str, Sequence[Review]]
    ) -> str | None:
        """The claim that a new source reviews in another language. None if there is none, or several are."""
        pages = (link for link in links if link in self._names_at and not is_home_page(link))
        own, found = _languages([source], reviews), []
        for name in {name for link in pages for name in self._names_at[link]}:
            others = _languages(self.by_name[name].sources, reviews)
            if others and own.isdisjoint(others) and "" not in own | others:
                found.append(name)
        return found[0] if len(found) == 1 else None


def by_source(reviews: Iterable[Review]) -> dict[str, list[Review]]:
    grouped: dict[str, list[Review]] = {}
    for review in reviews:
        grouped.setdefault(review.claim, []).append(review)
    return grouped


def _links(reviews: Sequence[Review]) -> list[str]:
    return [normal_link(link) for review in reviews for link in review.content.appearances]


def _languages(sources: Iterable[str], reviews: Mapping[str, Sequence[Review]]) -> set[str]:
    tags = (review.content.language for source in sources for review in reviews.get(source, ()))
    return {language_key(tag).partition("-")[0] for tag in tags}


def _revised(
    name: str, claim: Claim, content: Content, links: list[str], moment: int, may_be_old: bool
) -> tuple[Claim, list[Prebunk | Retract]]:
    words, replaced, changed = dict(claim.words), claim.replaced, list[Content]()
    # Words with no language replace all others, so they go first. The last to be sent becomes the default.
    for version in sorted(present_contents(content, None), key=lambda version: not version.language)[::-1]:
        language, digest = language_key(version.language), _digest(version)
        if digest == words.get(language):
            continue
        if may_be_old and digest in claim.replaced:
            log.warning("The catalogue has words for %s that were replaced before: not sent", shown(name))
            continue
        old = [words.pop(key) for key in list(words) if key == language or not language]
        words[language], replaced = digest, (*replaced, *old)[-_MAX_REPLACED:]
        changed.append(version)
    if (harm := content.harm or DEFAULT_HARM) != claim.harm:
        changed = [replace(version, harm=harm) for version in changed or [Content()]]

    since, size = dict[str, int](), 0
    for link in dict.fromkeys(links):
        if (size := size + len(link) + 20) > _MAX_LINK_BYTES:
            log.warning("%s has too many appearances: the first %d are matched", shown(name), len(since))
            break
        since[link] = claim.links.get(link, moment)
    return Claim(claim.sources, since, words, replaced, harm), [
        Prebunk(name, each, moment) for each in changed
    ]


def _digest(version: Content) -> str:
    """Stored digests depend on this function: a change would send every claim's words again."""
    words = version.title, version.text, version.link, version.verdict
    return blake2b(msgspec.json.encode(words), digest_size=8).hexdigest()
