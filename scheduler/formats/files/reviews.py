"""From the entries of a catalogue file to one content for each claim."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from scheduler.core.contents import Catalogue, has_words, language_key, with_versions
from scheduler.core.events import Content, words_of
from scheduler.core.units import NEVER


@dataclass(frozen=True, slots=True)
class Review:
    """One entry of a catalogue: a published fact check, or a row of a table."""

    claim: str
    #: The words in one language, with the entry's appearances and harm.
    content: Content
    #: Microseconds since the Unix epoch, or None if the entry has no date.
    published: int | None = None
    #: None if the entry has no verdict, or one that is not recognised.
    is_true: bool | None = None
    #: The file and line, for warnings.
    where: str = ""


#: Is told of a review that disagrees with the one that is used, and on what: "words", "verdict" or "harm".
OnClash = Callable[[str, Review, Review], None]


def catalogue_of(reviews: Iterable[Review], on_clash: OnClash = lambda *_: None) -> Catalogue:
    """What these reviews say together. Give those published by some time, to get the catalogue as it was."""
    by_claim: dict[str, list[Review]] = {}
    for review in reviews:
        by_claim.setdefault(review.claim, []).append(review)
    rated_true = {claim for claim, found in by_claim.items() if _is_true(found, on_clash)}
    kept = {claim: found for claim, found in by_claim.items() if claim not in rated_true}
    first_dates = {claim: min(map(_date, found)) for claim, found in kept.items()}
    return Catalogue(
        {claim: _content(found, on_clash) for claim, found in kept.items()},
        rated_true,
        {claim: date for claim, date in first_dates.items() if date != NEVER},
    )


def _date(review: Review) -> int:
    return NEVER if review.published is None else review.published


def _is_true(reviews: list[Review], on_clash: OnClash) -> bool:
    """The latest verdict counts. In a tie it is true, since a prebunk cannot be taken back."""
    if not (true := [review for review in reviews if review.is_true]):
        return False
    latest = max(true, key=_date)
    rivals = [review for review in reviews if review.is_true is False and _date(review) >= _date(latest)]
    if any(_date(rival) > _date(latest) for rival in rivals):
        return False
    for rival in rivals:
        on_clash("verdict", rival, latest)
    return True


def _content(reviews: list[Review], on_clash: OnClash) -> Content:
    """The latest words of each language, the appearances of all reviews, and the highest harm."""
    if len(reviews) == 1:
        return reviews[0].content
    latest: dict[str, Review] = {}
    for review in reviews:
        if has_words(review.content) and not review.is_true:
            key = language_key(review.content.language)
            kept = latest.setdefault(key, review)
            if _date(review) > _date(kept):
                latest[key] = review
            elif _date(review) == _date(kept) and words_of(review.content) != words_of(kept.content):
                on_clash("words", review, kept)
    gravest = max(reviews, key=lambda review: review.content.harm or 0)
    for review in reviews:
        if review.content.harm not in (None, gravest.content.harm):
            on_clash("harm", review, gravest)
    versions = list(filter(None, (words_of(review.content) for review in latest.values())))
    # Without any words, a verdict is still delivered.
    versions = versions or list(filter(None, [words_of(max(reviews, key=_date).content)]))
    links = dict.fromkeys(link for review in reviews for link in review.content.appearances)
    return with_versions(versions, tuple(links), gravest.content.harm)
