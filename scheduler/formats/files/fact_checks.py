"""Fact checks as they are published: schema.org's ClaimReview, and the Fact Check Tools API's forms of it."""

import html
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

from scheduler.formats.naming import plain_heading

#: For each field, where to look in a review, the best first.
_PLACES = {
    "claim": ("itemReviewed.identifier", "identifier", "itemReviewed.@id", "claimReviewed"),
    "title": ("headline", "name", "title"),
    "text": (
        *("reviewBody", "text", "description", "reviewRating.ratingExplanation"),
        *("reviewRating.alternateName", "rating.ratingExplanation", "rating.textualRating", "textualRating"),
    ),
    "link": ("url", "mainEntityOfPage", "@id"),
    "language": ("inLanguage", "languageCode"),
    "published": ("datePublished", "reviewDate"),
}
_MYTH = ("claimReviewed", "itemReviewed.text", "itemReviewed.name", "itemReviewed.headline")
#: Words that are put around a claim in a headline, and give no verdict on it.
_LABEL = re.compile(
    r"(?:(?:fact ?check(?:ed|ing)?|faktencheck|check|claims?|verify|viral|posts?|says?|that|the"
    r"|is it true) )*"
)
_APPEARANCES = (
    "itemReviewed.firstAppearance",
    "itemReviewed.appearance",
    "claimFirstAppearance",
    "claimAppearances",
)
_VERDICT = ("reviewRating.alternateName", "reviewRating.name", "rating.textualRating", "textualRating")
_TRUE = ("true", "correct", "accurate", "vrai", "verdadero", "verdadeiro", "wahr", "richtig", "vero")
_FALSE = re.compile(r"false|fake|hoax|misleading|pinocchio|pants on fire|incorrect|faux|fals[oc]")
#: Where JSON-LD puts the plain value of something that it has wrapped in an object.
_WRAPPED = ("@value", "value", "alternateName", "name", "@id")

Review = dict[str, Any]


def reviews_in(value: object) -> Iterator[Review]:
    """Each review in a JSON value, wherever it stands: in a list, a `@graph`, a DataFeed or a reply."""
    if isinstance(value, dict):
        kinds = _as_list(value.get("@type"))
        if "claimReviewed" in value or any(str(kind).endswith("ClaimReview") for kind in kinds):
            yield value
        elif "claimReview" in value:  # The API lists the reviews under their claim.
            found = (review for review in _as_list(value["claimReview"]) if isinstance(review, dict))
            yield from (review | {"claimReviewed": value.get("text")} for review in found)
        elif isinstance(graph := value.get("@graph"), list):
            nodes = {node["@id"]: node for node in graph if _has_id(node)}
            for review in reviews_in(graph):
                yield {
                    key: _dereferenced(item, nodes) if key in ("itemReviewed", "reviewRating") else item
                    for key, item in review.items()
                }
        else:
            yield from reviews_in(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from reviews_in(item)


def is_published(value: object) -> bool:
    """Whether this is JSON-LD or an API's reply, which may well have no review in it."""
    marks = {"@type", "@context", "@graph", "claims"}
    return isinstance(value, dict) and (not value or not marks.isdisjoint(value))


def fields_of(review: Review, chosen: dict[str, Any]) -> dict[str, Any]:
    """A catalogue entry. To repeat the false claim would spread it, so it is never the title or the text."""
    myths = list(_plain_values(review, _MYTH))
    fields: dict[str, Any] = {}
    for name, places in _PLACES.items():
        values = [*([chosen[name]] if chosen.get(name) else []), *_plain_values(review, places)]
        if name in ("title", "text"):
            values = [value for value in values if not repeats(value, myths)]
        fields[name] = next(iter(values), None)
    works = [work for place in _APPEARANCES for work in _values(review, place)]
    links = (
        next(_plain_values(work, ("url", "@id")), None) if isinstance(work, dict) else work for work in works
    )
    fields["appearances"] = chosen.get("appearances") or [link for link in links if isinstance(link, str)]
    return fields


def repeats(value: object, myths: Iterable[object]) -> bool:
    """Whether a text only repeats one of these false claims: whole, under a label, or cut short."""
    words, is_cut = _normalised(value), str(value).rstrip(" \"'”]").endswith(("…", "..."))
    for myth in filter(None, map(_normalised, myths)):
        before, found, after = f" {words} ".partition(f" {myth} ")
        if found and _LABEL.fullmatch("".join(f"{word} " for word in f"{before} {after}".split())):
            return True
        if is_cut and myth.startswith(words):
            return True
    return False


def is_flattened_reply(headings: Iterable[str]) -> bool:
    """Whether a table has the columns of the API's replies, in which `text` is the false claim."""
    names = set(map(plain_heading, headings))
    has_review = any(re.fullmatch(r"claimreview(?!ed).*|textualrating", name) for name in names)
    is_reply = has_review or {"claimant", "claimdate"} <= names
    return is_reply and "text" in names and "claimreviewed" not in names


def rates_true(review: Review) -> bool:
    """By its verdict in words, or by the top mark of a scale that it states."""
    verdict = _normalised(next(_plain_values(review, _VERDICT), ""))
    if verdict in _TRUE or _FALSE.search(verdict):  # Some scales count Pinocchios.
        return verdict in _TRUE
    value, best, worst = (_mark(review, key) for key in ("ratingValue", "bestRating", "worstRating"))
    # Without a scale of their own, publishers put -1 in all three.
    return value is not None and value == best != worst and (worst is not None or value > 1)


def _mark(review: Review, key: str) -> float | None:
    try:
        return float(next(_plain_values(review, (f"reviewRating.{key}", f"rating.{key}")), ""))
    except (TypeError, ValueError, OverflowError):
        return None


def _normalised(text: object) -> str:
    """The text's words, without case, markup, quotes or a full stop."""
    plain = re.sub(r"</?[A-Za-z][^<>]*>", " ", str(text))
    # Python refuses to convert a number of thousands of digits, and no character has one.
    plain = html.unescape(re.sub(r"&#\d{9,}", " ", plain))
    return " ".join(re.findall(r"\w+", unicodedata.normalize("NFKC", plain).casefold()))


def _has_id(node: object) -> bool:
    return isinstance(node, dict) and isinstance(node.get("@id"), str)


def _dereferenced(item: Any, nodes: dict[str, Any]) -> Any:
    """In a `@graph`, one node may stand for another by its id alone."""
    return nodes.get(item["@id"], {}) | item if _has_id(item) else item


def _as_list(value: object) -> list[Any]:
    """In JSON-LD, any property may have one value or a list of them."""
    return value if isinstance(value, list) else [value]


def _values(review: Review, place: str) -> list[Any]:
    values = [review]
    for key in place.split("."):
        values = [item for value in values if isinstance(value, dict) for item in _as_list(value.get(key))]
    return values


def _plain_values(review: Review, places: tuple[str, ...]) -> Iterator[Any]:
    for place in places:
        for value in _values(review, place):
            plain = next(filter(None, map(value.get, _WRAPPED)), None) if isinstance(value, dict) else value
            if plain is not None and str(plain).strip():
                yield plain
