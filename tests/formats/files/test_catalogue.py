import json

import pytest

from scheduler.core.errors import InputError
from scheduler.core.events import Content
from scheduler.formats.files.catalogue import read_catalogue

CONTENT = Content("Masts are safe", 'No, "really".\nRead on', "https://example.org/a", "en")
REVIEW = {
    "@context": "https://schema.org",
    "@type": "ClaimReview",
    "claimReviewed": "Masts spread a virus",
    "itemReviewed": {"@type": "Claim", "identifier": {"@type": "PropertyValue", "value": 7}},
    "name": CONTENT.title,
    "reviewBody": CONTENT.text,
    "url": CONTENT.link,
    "inLanguage": {"@type": "Language", "name": "English", "alternateName": "en"},
}
PLAIN = {"claim": 7, "title": CONTENT.title, "text": CONTENT.text, "link": CONTENT.link, "language": "en"}


@pytest.mark.parametrize(
    "content",
    [
        'claim,title,text,link,language\n7,Masts are safe,"No, ""really"".\r\nRead on",https://example.org/a,en',
        'URL;Lang;ID;Headline;Body\nhttps://example.org/a;en;7;Masts are safe;"No, ""really"".\nRead on"\n',
        json.dumps(PLAIN) + "\n" + json.dumps(PLAIN),
        json.dumps([PLAIN], indent=2),
        json.dumps(REVIEW),
        json.dumps([REVIEW], indent=2),
        json.dumps({"@graph": [{"@type": "WebPage"}, REVIEW]}, indent=2),
        json.dumps({"@type": "DataFeed", "dataFeedElement": [{"@type": "DataFeedItem", "item": [REVIEW]}]}),
    ],
    ids=range(8),
)
def test_every_form_gives_the_same_catalogue(folder, content):
    assert folder.read(read_catalogue, content) == {"7": CONTENT}
    assert not folder.warnings


def test_a_review_without_an_identifier_goes_by_its_claim_and_the_first_of_two_is_used(folder):
    reviews = [
        {"claimReviewed": "Flat", "reviewRating": {"alternateName": rating}} for rating in ("False", "No")
    ]
    expected = {"Flat": Content(text="False", verdict="False")}
    assert folder.read(read_catalogue, "\n".join(map(json.dumps, reviews))) == expected
    assert folder.warned("line 2", "line 1")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("claim,title\nc,One\nc,Two\n", "line 3: .* another prebunk on line 2"),
        ("claim,title\nc,\n", "line 2: the prebunk has no title"),
        ("title,text\nOne,Two\n", "line 1: the header has no claim"),
        ('{"claim": "c", "title": 5}', "line 1: the title must be text"),
        ('[\n{"title": "One"}]', "line 2: the claim is empty"),
        ('{"a":' + "[" * 100_000 + "}", "line 1: "),
    ],
    ids=range(6),
)
def test_a_bad_catalogue_is_refused_with_file_line_and_cause(folder, content, cause):
    with pytest.raises(InputError, match=f"input.csv, {cause}"):
        folder.read(read_catalogue, content)
