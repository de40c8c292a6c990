"""Fact checks as they are published: schema.org's ClaimReview, and the Fact Check Tools API's forms of it."""

import html
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from scheduler.formats.links import is_home_page, normal_link
from scheduler.formats.naming import plain_heading
from scheduler.formats.verdicts import by_words

#: For each field, where to look in a review, the best first.
PLACES = {
    "claim": ("itemReviewed.identifier", "identifier", "itemReviewed.@id"),
    "title": ("headline", "name", "title"),
    "text": (
        *("reviewBody", "text", "description", "reviewRating.ratingExplanation"),
        *("reviewRating.alternateName", "rating.ratingExplanation", "rating.textualRating", "textualRating"),
    ),
    "link": ("url", "mainEntityOfPage", "@id"),
    "language": ("inLanguage", "languageCode"),
    "published": ("datePublished", "reviewDate"),
    "verdict": ("reviewRating.alternateName", "reviewRating.name", "rating.textualRating", "textualRating"),
    "rating_value": ("reviewRating.ratingValue", "rating.ratingValue"),
    "best_rating": ("reviewRating.bestRating", "rating.bestRating"),
    "worst_rating": ("reviewRating.worstRating", "rating.worstRating"),
    "harm": ("harm",),
}
_MYTH = ("claimReviewed", "itemReviewed.text", "itemReviewed.name", "itemReviewed.headline")
#: Words that are put around a claim in a headline, and give no verdict on it.
_LABEL = re.compile(
    r"(?:(?:fact ?check(?:ed|ing)?|faktencheck|check|claims?|verify|viral|posts?|says?|that|the"
    r"|is it true|verificación|verificação|vérification|checagem|cek fakta) )*"
)
#: What may be a site's name, at the end of a page's title.
_SITE = re.compile(r"\s[|\u2013\u2014-]\s(\S+(?: \S+){0,3})\Z")
_APPEARANCES = (
    "itemReviewed.firstAppearance",
    "itemReviewed.appearance",
    "claimFirstAppearance",
    "claimAppearances",
)
#: Where JSON-LD puts the plain value of something that it has wrapped in an object.
_WRAPPED = ("@value", "value", "alternateName", "name", "label", "@id")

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
        elif "claimReviewMarkups" in value:  # The API's `pages` state a page's address and date only once.
            shared = {"url": value.get("pageUrl"), "datePublished": value.get("publishDate")}
            for review in reviews_in(value["claimReviewMarkups"]):
                yield review | {key: review.get(key) or item for key, item in shared.items()}
        elif isinstance(graph := value.get("@graph"), list):
            nodes = {node["@id"]: node for node in graph if _has_id(node)}
            yield from (
                _resolved(review, ("itemReviewed", "reviewRating"), nodes) for review in reviews_in(graph)
            )
        else:
            yield from reviews_in(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from reviews_in(item)


def is_published(value: object) -> bool:
    """Whether this is JSON-LD or an API's reply, which may well have no review in it."""
    marks = {"@type", "@context", "@graph", "claims", "claimReviewMarkupPages", "claimReviewMarkups"}
    return isinstance(value, dict) and (not value or not marks.isdisjoint(value))


def entry_of(review: Review, chosen: dict[str, Any]) -> dict[str, list[Any]]:
    """For each field of a catalogue's entry, the values that could serve. `chosen` ones go first."""
    entry = {name: values_at(review, places) for name, places in PLACES.items()}
    entry["claim"] += [
        each.strip() if isinstance(each, str) else each for each in values_at(review, _MYTH[:1])
    ]
    # A blank node's id, such as `_:b0`, is given to another claim on the next page.
    entry["claim"].sort(key=lambda each: str(each).startswith("_:"))
    entry["verdict"] += [
        rating for rating in _values(review, "reviewRating") if isinstance(rating, str | int)
    ]
    entry["myths"] = values_at(review, (*_MYTH, *(f"{place}.headline" for place in _APPEARANCES)))
    for name, value in chosen.items():
        entry[name] = [value, *entry.get(name, ())] if value else entry.get(name, [])
    entry["appearances"] = [chosen.get("appearances") or _appearances(review)]
    return entry


def _appearances(review: Review) -> list[str]:
    """The reviewed work's own address counts too, unless it is only the site's, or the review's."""
    works = [work for place in _APPEARANCES for work in _values(review, place)]
    links = [link for work in works for link in _addresses(work) if isinstance(link, str)]
    reviewed = [link for link in values_at(review, ("itemReviewed.url",)) if isinstance(link, str)]
    own = {normal_link(str(link)) for link in values_at(review, PLACES["link"])} if reviewed else set()
    return [*links, *(link for link in reviewed if not is_home_page(link) and normal_link(link) not in own)]


def _addresses(work: object) -> list[Any]:
    if not isinstance(work, dict):
        return [work]
    return [*(values_at(work, ("url",)) or values_at(work, ("@id",))), *values_at(work, ("archivedAt",))]


def repeats(value: object, myths: Sequence[object]) -> bool:
    """Whether a text only repeats one of these false claims: whole, cut short, or with a label or a site."""
    site = _SITE.search(str(value))
    if site and by_words(site[1], {}) is None and _repeats(str(value)[: site.start()], myths):
        return True
    return _repeats(value, myths)


def _repeats(value: object, myths: Sequence[object]) -> bool:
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


def _normalised(text: object) -> str:
    """The text's words, without case, markup, quotes or a full stop."""
    plain = re.sub(r"</?[A-Za-z][^<>]*>", " ", str(text))
    # Python refuses to convert a number of thousands of digits, and no character has one.
    plain = html.unescape(re.sub(r"&#\d{9,}", " ", plain))
    return " ".join(re.findall(r"\w+", unicodedata.normalize("NFKC", plain).casefold()))


def _has_id(node: object) -> bool:
    return isinstance(node, dict) and isinstance(node.get("@id"), str)


def _resolved(node: Any, keys: tuple[str, ...], nodes: dict[str, Any]) -> Any:
    """In a `@graph`, a node, and the nodes under its `keys`, may stand for others by their ids alone."""
    node = nodes.get(node["@id"], {}) | node if _has_id(node) else node
    for key in node.keys() & keys if isinstance(node, dict) else ():
        inner = ("appearance", "firstAppearance") if key == "itemReviewed" else ()
        node = node | {key: [_resolved(each, inner, nodes) for each in _as_list(node[key])]}
    return node


def _as_list(value: object) -> list[Any]:
    """In JSON-LD, any property may have one value or a list of them."""
    return value if isinstance(value, list) else [value]


def _values(review: Review, place: str) -> list[Any]:
    values = [review]
    for key in place.split("."):
        values = [item for value in values if isinstance(value, dict) for item in _as_list(value.get(key))]
    return values


def values_at(review: Review, places: tuple[str, ...]) -> list[Any]:
    """What is not empty at these dotted paths, without JSON-LD's wrapping."""
    found = (
        next(filter(None, map(value.get, _WRAPPED)), None) if isinstance(value, dict) else value
        for place in places
        if place.partition(".")[0] in review
        for value in _values(review, place)
    )
    return [value for value in found if value is not None and str(value).strip()]
