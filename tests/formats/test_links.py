import json
import random

import pytest

from scheduler.core import event_time
from scheduler.core.contents import revised
from scheduler.core.events import Content, Prebunk, Share
from scheduler.core.settings import Settings
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.links import Appearances, normal_link
from scheduler.formats.messages.codec import decode_event, encode_event
from tests.core.worlds import START, TICK, World, chain, flat

PAGE = "https://news.example/a/caf%C3%A9?id=7&p=2"
A, B = "https://a.example/1,2", "https://b.example/x"


@pytest.mark.parametrize(
    "link",
    [
        "HTTP://WWW.News.Example/a/caf\xe9/?id=7&p=2#top",
        "news.example:443/a/caf%c3%a9?p=2&utm_source=x&id=7&fbclid=1",
        "https://news.example/a/caf%C3%A9?id=7&amp;p=2&#038;utm_term=x",
        " //news.example./a/caf%C3%A9?UTM_Medium=&id=%37&p=2 ",
    ],
)
def test_spellings_of_one_address_match(link):
    assert normal_link(link) == normal_link(PAGE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("id=7", "id=8"),
        ("/a/", "/A/"),
        ("&p=2", ""),
        ("p=2", "p=2&s=1"),
        ("news", "blog.news"),
        ("a/c", "a%2Fc"),
    ],
)
def test_other_addresses_do_not(old, new):
    assert normal_link(PAGE.replace(old, new)) != normal_link(PAGE)


@pytest.mark.parametrize("text", ["http://[", "http://a:b/", "#x", "", "http://\ud800/\ud800"])
def test_what_is_no_address_stays_as_it_is(text):
    assert normal_link(text) == text


def test_events_change_a_claims_links_and_a_restart_finds_the_same():
    catalogue = {"c2": Content("T", appearances=(A,))}
    running, stored = Appearances(catalogue), {}
    for claim, links, expected in [
        ("c1", (A, B), [("c1", "c2"), ("c1",)]),
        ("c1", (), [("c1", "c2"), ("c1",)]),
        ("c2", (A, B), [("c1", "c2"), ("c1", "c2")]),
        ("c2", (PAGE,), [("c1", "c2"), ("c1",)]),
        ("c1", (PAGE,), [("c2",), ()]),
    ]:
        running.announce(claim, event := Content("U", appearances=links))
        stored[claim] = revised(stored.get(claim), event)
        for each in (running, Appearances(catalogue, stored)):
            assert [each.claims(A), each.claims(B)] == expected


def test_an_event_with_only_links_leaves_the_words_to_the_catalogue_as_it_is_corrected():
    world, wrong, corrected = (
        World(chain("ana", "ben"), None, [], Settings()),
        Content("Wrong"),
        Content("Right"),
    )
    stored = Content(appearances=(A,))
    before, after = world.engine(catalogue={"c": wrong}), world.engine(catalogue={"c": corrected})
    assert flat(event_time.run(before, [Prebunk("c", stored, START)])) == []
    after.state.restore([before.state.checkpoint(begin_snapshot=True)])
    [delivery] = flat(event_time.run(after, [Share("ana", "c", START + TICK)]))
    assert delivery.content == corrected


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"claim": "c", "title": "T", "appearances": [A, B]}),
        f'claim,title,appearances\nc,T,"{A} {B}"\n',
        f'claim,title,appearances\nc,T,"{A},{B}"\n',
        f'claim,title,appearances\nc,T,"{[A, B]}"\n',
        f'claim,title,appearances\nc,T,"{A}"\nc,T,{B}\n',
        json.dumps(
            {
                "@type": "ClaimReview",
                "headline": "T",
                "itemReviewed": {"identifier": "c", "firstAppearance": {"url": A}, "appearance": [A, B]},
            }
        ),
    ],
)
def test_a_catalogue_lists_appearances(tmp_path, text):
    (tmp_path / "catalogue").write_text(text)
    assert read_catalogue(tmp_path / "catalogue") == {"c": Content("T", appearances=(A, B))}


def test_a_prebunk_event_lists_appearances():
    event = Prebunk("c", Content("T", appearances=(A, B)), 0)
    assert decode_event(encode_event(event)) == event


def test_claims_that_have_one_appearance_in_common_cost_no_more_each_as_they_grow():
    touches = 0

    class Counted(str):
        def __hash__(self):
            nonlocal touches
            touches += 1
            return super().__hash__()

        def __lt__(self, other):
            nonlocal touches
            touches += 1
            return super().__lt__(other)

    appearances = Appearances({})
    for number in range(1_000):
        appearances.announce(Counted(number), Content(appearances=("https://a.example/story",)))
    assert touches < 20 * 1_000
    assert len(appearances.claims("https://a.example/story")) == 1_000


def test_the_short_cut_for_plain_links_changes_no_result():
    """A scheme in capitals means the same, and does not take the short cut."""
    rng = random.Random(0)
    hosts = ["a.example", "www.a.example.", "m.b.example", "youtu.be", "x.com", "l.facebook.com", "."]
    pieces = [
        "/",
        "/",
        "a",
        "B",
        "%41",
        "%2f",
        "%",
        ".",
        "?",
        "&",
        "=",
        "utm_id=1",
        "s=2",
        "+",
        "~",
        "&amp;",
        "#",
    ]
    for _ in range(3_000):
        rest = rng.choice(hosts) + "".join(rng.choices(pieces, k=rng.randrange(9)))
        assert normal_link(f"https://{rest}") == normal_link(f"HTTPS://{rest}"), rest
