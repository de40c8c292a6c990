"""Fact checks as they are published: schema.org's ClaimReview, and the Fact Check Tools API's forms of it."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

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
}
_MYTH = ("claimReviewed", "itemReviewed.text")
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
        if "claimReviewed" in value or any(
            str(kind).endswith("ClaimReview") for kind in _many(value.get("@type"))
        ):
            yield value
        elif "claimReview" in value:  # The API lists the reviews under their claim.
            found = (review for review in _many(value["claimReview"]) if isinstance(review, dict))
            yield from (review | {"claimReviewed": value.get("text")} for review in found)
        elif isinstance(graph := value.get("@graph"), list):
            nodes = {node["@id"]: node for node in graph if _has_id(node)}
            for review in reviews_in(graph):
                yield {
                    key: _followed(item, nodes) if key in ("itemReviewed", "reviewRating") else item
                    for key, item in review.items()
                }
        else:
            yield from reviews_in(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from reviews_in(item)


def is_published(value: object) -> bool:
    """Whether this is JSON-LD or an API's reply, which may well have no review in it."""
    return isinstance(value, dict) and (
        not value or bool(value.keys() & {"@type", "@context", "@graph", "claims"})
    )


def fields_of(review: Review, chosen: dict[str, Any]) -> dict[str, Any]:
    """A catalogue entry. To repeat the false claim would spread it, so it is never the title or the text."""
    myths = {_gist(myth) for myth in _plain_values(review, _MYTH)}
    fields: dict[str, Any] = {}
    for name, places in _PLACES.items():
        values = [*([chosen[name]] if chosen.get(name) else []), *_plain_values(review, places)]
        if name in ("title", "text"):
            values = [value for value in values if _gist(value) not in myths]
        fields[name] = next(iter(values), None)
    works = [work for place in _APPEARANCES for work in _values(review, place)]
    links = (
        next(_plain_values(work, ("url", "@id")), None) if isinstance(work, dict) else work for work in works
    )
    return fields | {
        "appearances": chosen.get("appearances") or [link for link in links if isinstance(link, str)]
    }


def rates_true(review: Review) -> bool:
    """By its verdict in words, or by the top mark of a scale that it states."""
    verdict = _gist(next(_plain_values(review, _VERDICT), ""))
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


def _gist(text: object) -> str:
    """Its words, without case, quotes or a full stop."""
    return " ".join(re.findall(r"\w+", unicodedata.normalize("NFKC", str(text)).casefold()))


def _has_id(node: object) -> bool:
    return isinstance(node, dict) and isinstance(node.get("@id"), str)


def _followed(item: Any, nodes: dict[str, Any]) -> Any:
    """In a `@graph`, one node may stand for another by its id alone."""
    return nodes.get(item["@id"], {}) | item if _has_id(item) else item


def _many(value: object) -> list[Any]:
    """In JSON-LD, any property may have one value or a list of them."""
    return value if isinstance(value, list) else [value]


def _values(review: Review, place: str) -> list[Any]:
    values = [review]
    for key in place.split("."):
        values = [item for value in values if isinstance(value, dict) for item in _many(value.get(key))]
    return values


def _plain_values(review: Review, places: tuple[str, ...]) -> Iterator[Any]:
    for place in places:
        for value in _values(review, place):
            plain = next(filter(None, map(value.get, _WRAPPED)), None) if isinstance(value, dict) else value
            if plain is not None and str(plain).strip():
                yield plain
