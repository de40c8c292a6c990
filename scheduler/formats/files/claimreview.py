"""schema.org's ClaimReview, the form in which fact-checkers publish, as catalogue entries."""

from collections.abc import Iterator
from typing import Any

#: For each field, where to look, the best first.
_PLACES = {
    "claim": ("itemReviewed.identifier", "identifier", "itemReviewed.@id", "claimReviewed"),
    "title": ("headline", "name", "claimReviewed"),
    "text": (
        "reviewBody",
        "text",
        "description",
        "reviewRating.ratingExplanation",
        "reviewRating.alternateName",
    ),
    "link": ("url", "mainEntityOfPage", "@id"),
    "language": ("inLanguage",),
}
#: Where JSON-LD puts the plain value of something that it has wrapped in an object.
_WRAPPED = ("@value", "value", "alternateName", "name", "@id")


def claim_reviews(value: object) -> Iterator[dict[str, Any]]:
    """Each ClaimReview in a JSON value: alone, in a list, in a `@graph`, or in a DataFeed."""
    if isinstance(value, dict):
        if "claimReviewed" in value or any(
            str(kind).endswith("ClaimReview") for kind in _many(value.get("@type"))
        ):
            yield {field: _first(value, places) for field, places in _PLACES.items()}
            return
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from claim_reviews(item)


def _many(value: object) -> list[Any]:
    """In JSON-LD, any property may have one value or a list of them."""
    return value if isinstance(value, list) else [value]


def _first(review: dict[str, Any], places: tuple[str, ...]) -> Any:
    for place in places:
        values = [review]
        for key in place.split("."):
            values = [item for value in values if isinstance(value, dict) for item in _many(value.get(key))]
        for value in values:
            plain = next(filter(None, map(value.get, _WRAPPED)), None) if isinstance(value, dict) else value
            if plain not in (None, ""):
                return plain
    return None
