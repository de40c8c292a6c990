import json

import pytest

from scheduler.core.events import Content
from scheduler.core.units import DAY
from scheduler.formats.files.catalogue import read_catalogue, read_reviews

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
        (
            {"text": MYTH, "reviewRating": {"alternateName": "False"}},
            Content(text="False", link="u", verdict="False"),
        ),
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
    assert [(c.title, c.text, c.link) for c in folder.read(read_catalogue, table).values()] == [
        (None, None, "u")
    ]
    assert folder.warned("the false claim itself", "--field")


def test_a_topics_name_may_be_the_title_and_a_chosen_text_stays(folder):
    table = "claim,title,text,textualRating\nHollow moon,Hollow moon,It is solid,False\n"
    catalogue = folder.read(read_catalogue, table, fields={"text": "text"})
    assert (catalogue, folder.warnings) == (
        {"Hollow moon": Content("Hollow moon", "It is solid", verdict="False")},
        [],
    )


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
        review(url=None),
    ],
    ids=range(3),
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
    assert folder.read(read_catalogue, pages) == {MYTH: Content("No", "False", "u", "en", verdict="False")}


def test_a_graph_may_keep_the_claim_in_a_node_of_its_own(folder):
    claim = {"@id": "#claim", "identifier": "c9", "appearance": {"@type": "CreativeWork", "url": "a"}}
    page = {"@graph": [claim, review(itemReviewed={"@id": "#claim"})]}
    assert folder.read(read_catalogue, json.dumps(page)) == {"c9": Content(link="u", appearances=("a",))}


@pytest.mark.parametrize(
    "odd",
    [
        {"reviewBody": "x" * 300_000},
        {"headline": 5, "reviewBody": [True, {"x": 1}]},
        {"headline": "\ud800"},
        {"inLanguage": 7, "datePublished": "last week", "harm": "grave"},
        {"datePublished": 2026, "itemReviewed": {"identifier": 1.5, "appearance": [5, {"url": 6}, None]}},
    ],
    ids=range(5),
)
def test_an_odd_field_costs_only_itself(folder, odd):
    [found] = folder.read(read_reviews, json.dumps(review(name="No", description="Solid", **odd)))
    assert (found.claim, found.content, found.published) == ("c", Content("No", "Solid", "u"), None)
    assert folder.warned("left out")


def test_a_claims_wording_may_be_long_or_have_spaces_round_it(folder):
    long = "It is hollow. " * 100
    reviews = [review(identifier=None, claimReviewed=text) for text in (f" {MYTH}\n", f"{long}A", f"{long}B")]
    first, *others = folder.read(read_catalogue, json.dumps(reviews))
    assert (first, [len(claim) for claim in others]) == (MYTH, [1024, 1024])


@pytest.mark.parametrize("cell", ["x" * 70_000, '"' + "A long line.\n" * 30_000 + '"'], ids=["line", "lines"])
def test_an_overlong_cell_costs_only_itself(folder, cell):
    catalogue = folder.read(read_catalogue, f"claim,title,text\na,One,{cell}\nb,,{cell}\nc,Three,Short\n")
    assert catalogue == {"a": Content("One"), "b": Content(), "c": Content("Three", "Short")}
    assert folder.warned("line 2", "text of", "left out")


def test_a_bad_row_of_an_export_costs_only_itself(folder):
    table = "id,title,rating\na,One, or two,False\n,Nameless,False\nc,Three,False\n"
    assert list(folder.read(read_catalogue, table)) == ["c"]
    assert (folder.warned("line 2", "skipped"), folder.warned("line 3", "skipped")) == (True, True)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("It isn&#8217;t &amp; never was&hellip;", "It isn\u2019t & never was\u2026"),
        ("&lt;p&gt;Twice &amp;quot;escaped&amp;quot;&lt;/p&gt;", 'Twice "escaped"'),
        ('<p class="a">One <a href="x?a=1">link</a>.</p>  <P>Two<br/>lines</P>', "One link.\nTwo\nlines"),
        ("<![CDATA[Safe<script>alert(1)</script><!-- note --><style>p {}</style>]]>", "Safe"),
        *((text, text) for text in ("If a<b and c>d", "Ask <name> at ?a=1&copy=2", "R&D &odd; 5 < 6\n\nEnd")),
    ],
)
def test_words_are_plain_text(folder, given, text):
    for entry in (review(headline=given, reviewBody=given), {"claim": "c", "title": given, "text": given}):
        content = folder.read(read_catalogue, json.dumps(entry))["c"]
        assert (content.title, content.text) == (text, text)


def test_a_markup_of_the_pages_api_takes_its_pages_address_and_date(folder):
    markups = [
        {"claimReviewed": "One", "rating": {"textualRating": "False"}, "claimAppearances": ["a.example/1"]},
        {"claimReviewed": "Two", "url": "own"},
    ]
    pages = [
        {"name": "pages/1", "pageUrl": "page", "publishDate": "1971-01-02", "claimReviewMarkups": markups}
    ]
    found = folder.read(read_reviews, json.dumps({"claimReviewMarkupPages": pages}))
    assert [(each.content.link, each.published) for each in found] == [
        ("page", 366 * DAY),
        ("own", 366 * DAY),
    ]


@pytest.mark.parametrize(
    ("work", "links"),
    [
        ({"url": "https://a.example/1"}, ("https://a.example/1",)),
        ({"url": "https://a.example/"}, ()),
        ({"url": "http://checks.example/c/", "author": {"url": "https://a.example/author"}}, ()),
        ({"appearance": {"url": "a.example/1", "archivedAt": "perma.cc/AB"}}, ("a.example/1", "perma.cc/AB")),
    ],
)
def test_the_reviewed_works_address_is_an_appearance(folder, work, links):
    entry = review(url="https://checks.example/c", itemReviewed=work)
    assert folder.read(read_catalogue, json.dumps(entry))["c"].appearances == links


def test_a_home_page_as_an_appearance_gets_a_warning(folder):
    folder.read(read_catalogue, "claim,title,appearances\nc,No,a.example/1 https://www.a.example/?utm_id=1\n")
    assert folder.warned("line 2", "home page", "www.a.example")


@pytest.mark.parametrize(
    ("table", "fields"),
    [
        ("id,news_url,title,tweet_ids\nc,a.example/1,Moon Hollow!,5\n", {}),
        ("id,title,text,label\nc,Moon Hollow!,Insiders say so,1\n", {}),
        ("id,url,title\nc,a.example/1,Moon Hollow!\n", {"appearances": "url", "link": "url"}),
        ("id,link,title,appearances\nc,a.example/1,Moon Hollow!,a.example/1\n", {}),
        (json.dumps({"id": "c", "title": "Moon Hollow!", "is_fake": True}), {}),
    ],
)
def test_a_list_of_false_stories_gets_a_warning(folder, table, fields):
    folder.read(read_catalogue, table, fields=fields)
    assert folder.warned("false stories", "titles")


@pytest.mark.parametrize(
    ("headline", "is_sent"),
    [
        ("Taps are magnetic | Checks.example", False),
        ("Taps are magnetic - The Daily Check", False),
        ("Verificación: Taps are magnetic", False),
        ("Magnets in our taps!", False),
        ("Taps are magnetic - False", True),
        ("Taps are not magnetic | Checks.example", True),
    ],
)
def test_a_false_headline_is_not_sent_under_a_site_name_or_from_an_appearance(folder, headline, is_sent):
    work = {"appearance": {"url": "https://r.example/a", "headline": "Magnets in our taps"}}
    review = {"claimReviewed": "Taps are magnetic", "headline": headline, "itemReviewed": work}
    [content] = folder.read(read_catalogue, json.dumps(review)).values()
    assert content.title == (headline if is_sent else None)


def test_a_graph_is_followed_to_its_ratings_and_appearances_and_blank_ids_name_no_claim(folder):
    def page(claim, verdict):
        review = {"claimReviewed": claim, "itemReviewed": {"@id": "_:0"}, "reviewRating": [{"@id": "_:1"}]}
        nodes = (
            {"appearance": [{"@id": "_:2"}]},
            {"alternateName": verdict},
            {"url": f"https://r.example/{claim}"},
        )
        return {"@graph": [review, *({"@id": f"_:{n}"} | node for n, node in enumerate(nodes))]}

    catalogue = folder.read(read_catalogue, json.dumps([page("c", "True"), page("d", "False")]))
    assert (catalogue.rated_true, catalogue["d"].appearances) == ({"c"}, ("https://r.example/d",))


def test_a_text_field_of_the_posts_does_not_let_the_false_claim_through(folder):
    table = "id,text,textualRating,title\nc,Taps are magnetic,False,They are not\n"
    assert folder.read(read_catalogue, table, fields={"text": "full_text"})["c"].text is None
