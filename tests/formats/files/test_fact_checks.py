import json

import pytest

from scheduler.core.events import Content
from scheduler.formats.files.catalogue import read_catalogue

MYTH = "The moon is hollow"
GOOD = {"@type": "ClaimReview", "identifier": "good", "claimReviewed": MYTH, "headline": "It is solid"}


def review(**more):
    return {"@type": "ClaimReview", "identifier": "c", "claimReviewed": MYTH, "url": "u"} | more


@pytest.mark.parametrize(
    ("more", "content"),
    [
        ({}, Content(link="u")),
        (
            {"headline": f"“{MYTH.upper()}.”", "name": "No", "description": f" {MYTH}!"},
            Content("No", link="u"),
        ),
        ({"text": MYTH, "reviewRating": {"alternateName": "False"}}, Content(text="False", link="u")),
        ({"claimReviewed": None, "name": MYTH, "itemReviewed": {"text": MYTH}}, Content(link="u")),
        ({"claimReviewed": None, "name": MYTH, "itemReviewed": {"name": MYTH}}, Content(link="u")),
        (
            {"headline": f"Fact Check: {MYTH}", "description": f"Viral post claims that {MYTH}"},
            Content(link="u"),
        ),
        ({"headline": f"&quot;{MYTH}&#34;", "reviewBody": f"<p>{MYTH}</p>"}, Content(link="u")),
        ({"headline": f"{MYTH[:-3]}…", "name": f"{MYTH} | Fact-check"}, Content(link="u")),
        (
            {"headline": f"False: {MYTH}", "text": f"{MYTH}? No."},
            Content(f"False: {MYTH}", f"{MYTH}? No.", "u"),
        ),
    ],
)
def test_the_false_claim_is_never_the_title_or_the_text(folder, more, content):
    for fields in ({}, {"title": "claimReviewed"}):
        assert folder.read(read_catalogue, json.dumps(review(**more)), fields=fields) == {"c": content}


@pytest.mark.parametrize(
    "table",
    [
        f"id,claimReviewed,headline,url\nc,{MYTH},{MYTH},u\n",
        f"claim,title,link\n{MYTH},{MYTH}.,u\n",
        f"id,text,claimReview.0.textualRating,url\nc,{MYTH},False,u\n",
        json.dumps({"id": "c", "text": MYTH, "claimant": "x", "claimDate": "2026-01-01", "url": "u"}),
    ],
)
def test_nor_is_it_when_fact_checks_are_exported_as_a_table(folder, table):
    assert list(folder.read(read_catalogue, table).values()) == [Content(link="u")]
    assert folder.warned("the false claim itself", "--field")


def test_a_topics_name_may_be_the_title_and_a_chosen_text_stays(folder):
    table = "claim,title,text,textualRating\nHollow moon,Hollow moon,It is solid,False\n"
    catalogue = folder.read(read_catalogue, table, fields={"text": "text"})
    assert (catalogue, folder.warnings) == ({"Hollow moon": Content("Hollow moon", "It is solid")}, [])


@pytest.mark.parametrize(
    ("rating", "is_kept"),
    [
        ({"ratingValue": "5", "bestRating": 5, "worstRating": 1}, False),
        ({"ratingValue": 1, "bestRating": 1, "worstRating": 6}, False),
        ({"alternateName": "True."}, False),
        ({"ratingValue": 3, "bestRating": 5, "alternateName": "Half true"}, True),
        ({"ratingValue": 4, "bestRating": 4, "worstRating": 0, "alternateName": "Four Pinocchios"}, True),
        ({"ratingValue": -1, "bestRating": -1, "worstRating": -1}, True),
        ({"ratingValue": 5}, True),
    ],
)
def test_a_review_that_finds_its_claim_true_is_left_out(folder, rating, is_kept):
    catalogue = folder.read(read_catalogue, json.dumps([GOOD, review(reviewRating=rating)]))
    assert ("c" in catalogue, folder.warned("true", "left out")) == (is_kept, not is_kept)


@pytest.mark.parametrize(
    "bad",
    [
        {"@type": "ClaimReview"},
        review(identifier=None, claimReviewed="x" * 2000),
        review(reviewBody="x" * 300_000),
        review(headline=5),
        review(headline="\ud800"),
    ],
    ids=range(5),
)
def test_a_bad_review_does_not_stop_a_feed(folder, bad):
    feed = {"@type": "DataFeed", "dataFeedElement": [{"item": [bad]}] * 9 + [{"item": None}, {"item": GOOD}]}
    assert folder.read(read_catalogue, json.dumps(feed, indent=1)) == {"good": Content("It is solid")}
    assert (len(folder.warnings), folder.warned("skipped"), folder.warned("9 reviews")) == (6, True, True)


def test_nor_does_a_line_that_is_cut_off_or_another_kind_of_object(folder):
    lines = [json.dumps({"name": "x"}), json.dumps(GOOD), json.dumps(review())[:-4], '{"@type": "WebSite"}']
    assert list(folder.read(read_catalogue, "\n".join(lines))) == ["good"]
    assert folder.warned("line 3", "skipped")


def test_the_replies_of_the_fact_check_tools_api(folder):
    found = {
        "publisher": {"name": "P"},
        "url": "u",
        "title": "No",
        "textualRating": "False",
        "languageCode": "en",
    }
    claims = [
        {"text": MYTH, "claimReview": [found]},
        {"text": "Water is wet", "claimReview": [found | {"textualRating": "Correct"}]},
        {"text": "Unreviewed"},
    ]
    pages = json.dumps({"claims": claims, "nextPageToken": "x"}, indent=1) + "\n{}\n"
    assert folder.read(read_catalogue, pages) == {MYTH: Content("No", "False", "u", "en")}


def test_a_graph_may_keep_the_claim_in_a_node_of_its_own(folder):
    claim = {"@id": "#claim", "identifier": "c9", "appearance": {"@type": "CreativeWork", "url": "a"}}
    page = {"@graph": [claim, review(itemReviewed={"@id": "#claim"})]}
    assert folder.read(read_catalogue, json.dumps(page)) == {"c9": Content(link="u", appearances=("a",))}
