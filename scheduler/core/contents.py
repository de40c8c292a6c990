"""What each claim's prebunk says in each language, from the catalogue and from `prebunk` events.

A claim has two contents: the catalogue's, which is *listed*, and the sum of its events, which is *announced*.
Only the second is stored, and the two are combined when they are used, so a corrected catalogue takes effect
at a restart. A *version* is a claim's words in one language.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from scheduler.core.events import Content, words_of

DEFAULT_HARM = 1.0
#: Events may give a claim this many versions. One more replaces the one that was set longest ago.
MAX_VERSIONS = 200
#: Other names of a language, which Android and X write, and the script that a Chinese region implies.
_USUAL_TAG = {"iw": "he", "in": "id", "nb": "no", "fil": "tl"}
_USUAL_TAG |= {"zh-cn": "zh-hans-cn", "zh-tw": "zh-hant-tw", "zh-hk": "zh-hant-hk"}


class Catalogue(dict[str, Content]):
    """The content of each claim that may be warned against, and what else the fact checks say."""

    def __init__(
        self,
        contents: Mapping[str, Content] | None = None,
        rated_true: Iterable[str] = (),
        published: Mapping[str, int] | None = None,
    ) -> None:
        super().__init__(contents or {})
        #: The claims that must get no prebunk. They have no content here.
        self.rated_true = frozenset(rated_true)
        #: By claim, when its first review was published. Absent if one of its reviews has no date.
        self.published = published or {}

    @classmethod
    def of(cls, contents: Mapping[str, Content] | None) -> "Catalogue":
        return contents if isinstance(contents, Catalogue) else cls(contents)


def language_key(language: str | None) -> str:
    """The same text for every spelling of one tag. Empty for no language."""
    return (language or "").strip().lower().replace("_", "-")


def has_words(content: Content) -> bool:
    return bool(content.title or content.text or content.link)


def with_versions(versions: Sequence[Content], appearances: tuple[str, ...], harm: float | None) -> Content:
    """One content that holds all these versions. The first is the default."""
    first, *others = versions or [Content()]
    return replace(first, appearances=appearances, harm=harm, translations=tuple(others))


def revised(announced: Content | None, event: Content) -> Content:
    """A claim's announced content after one more event. What the event leaves out stays as it was."""
    announced = announced or Content()
    harm = announced.harm if event.harm is None else event.harm
    versions = _overlaid(_versions(event), _versions(announced))[:MAX_VERSIONS]
    return with_versions(versions, event.appearances or announced.appearances, harm)


def present_contents(listed: Content | None, announced: Content | None) -> list[Content]:
    """A claim's versions as they are delivered now: the events', latest first, then the catalogue's."""
    is_plain = announced is None and not (listed and listed.translations)  # Most claims, in every batch.
    versions = [] if is_plain else _overlaid(_versions(announced), _versions(listed))
    return versions or list(filter(None, [words_of(listed)]))


def present_harm(listed: Content | None, announced: Content | None) -> float:
    return (announced and announced.harm) or (listed and listed.harm) or DEFAULT_HARM


@lru_cache(maxsize=4096)
def choose_version(languages: tuple[str | None, ...], own: str, default: str | None) -> tuple[int, str]:
    """Which of a claim's languages a user gets, and by which fallback: empty if the user needed none."""
    keys = list(map(language_key, languages))
    if (place := _closest(keys, own)) is not None:
        return place, "" if keys[place] == own else "related"
    if (place := _closest(keys, language_key(default))) is not None:
        return place, "default" if own else ""
    return 0, "first" if own else ""


def _closest(keys: list[str], tag: str) -> int | None:
    """For `de-at`: that, else `de`, else the first other kind of German, such as `de-ch`."""
    if tag and tag in keys:
        return keys.index(tag)
    keys, parts = list(map(_usual, keys)), _usual(tag).split("-") if tag else []
    prefixes = ["-".join(parts[:count]) for count in range(len(parts), 0, -1)]
    exact = (keys.index(prefix) for prefix in prefixes if prefix in keys)
    related = (place for prefix in prefixes for place, key in enumerate(keys) if key.startswith(f"{prefix}-"))
    return next(exact, next(related, None))


def _usual(tag: str) -> str:
    language, dash, rest = _USUAL_TAG.get(tag, tag).partition("-")
    return _USUAL_TAG.get(language, language) + dash + rest


def _versions(content: Content | None) -> list[Content]:
    each = (content, *content.translations) if content else ()
    return [words for words in map(words_of, each) if words and has_words(words)]


def _overlaid(newer: list[Content], older: list[Content]) -> list[Content]:
    """Newer words replace the older ones of their language, or all older ones if they name no language."""
    keys = {language_key(version.language) for version in newer}
    return newer if "" in keys else newer + [old for old in older if language_key(old.language) not in keys]
