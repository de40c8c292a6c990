"""One page has many addresses."""

from itertools import combinations
from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.core.events import Content
from scheduler.formats.links import Appearances, is_home_page, links_in, normal_link

STORY = "https://daily.example/2026/story?id=7&p=2"
CODED = quote(STORY, safe="")
#: Each list is one page, and no two lists are.
PAGES = [
    [
        "https://a.blogspot.com/p.html",
        "https://a.blogspot.com/p.html?m=1",
        "https://a.blogspot.com/p.amp.html",
    ],
    ["https://a.blogspot.com/amp"],
    ["https://a.blogspot.com/"],
    [
        STORY,
        "https://m.daily.example/2026/story?id=7&p=2",
        "https://www.amp.daily.example/2026/story?id=7&p=2#comments",
        f"https://web.archive.org/web/20260102030405/{STORY}",
        f"http://web.archive.org/web/20260102030405if_/{STORY.replace('://', ':/')}",
        f"https://web.archive.org/web/2026*/{STORY.removeprefix('https://')}",
        f"https://web.archive.org/web/{STORY}",
        f"https://web.archive.org/web/2/{CODED}",
        f"https://archive.ph/2026.01.02-030405/{STORY}",
        f"https://archive.is/newest/{STORY}",
        f"https://archive.md/o/Ab1Cd/{STORY}",
        f"https://arquivo.pt/wayback/20260102030405/{STORY}",
        f"https://megalodon.jp/2026-0102-0304-05/{STORY}",
        f"https://webcache.googleusercontent.com/search?q=cache:{CODED}+&cd=1",
        f"https://lm.facebook.com/l.php?h=AT0&u={CODED}%26fbclid%3D1",
        f"https://l.instagram.com/?u={CODED}&e=1",
        f"https://www.google.co.uk/url?sa=t&q=&url={CODED}",
        f"https://www.youtube.com/redirect?event=video_description&amp;q={CODED}",
        f"https://eur01.safelinks.protection.outlook.com/?url={CODED}&data=1",
        f"https://out.reddit.com/t3_1?url={CODED}",
        f"https://vk.com/away.php?to={CODED}",
        f"https://href.li/?{STORY}",
        f"https://translate.google.com/translate?sl=auto&u={CODED}",
        f"https://urldefense.com/v3/__{STORY}__;!!Ab1$",
        "https://www.google.com/amp/s/daily.example/2026/story/amp/?id=7&p=2",
        "https://daily.example/amp/2026/story?id=7&p=2",
        "https://daily.example/2026/story.amp?id=7&p=2",
        f"{STORY}&amp=1",
        "https://www.google.com/amp/s/daily.example/2026/story?id=7&p=2",
        "https://daily-example.cdn.ampproject.org/v/s/daily.example/2026/story?id=7&p=2&amp_js_v=0.1",
        f"https://web.archive.org/web/20260102/https://l.facebook.com/l.php?u={CODED}",
    ],
    [
        "https://www.youtube.com/watch?v=abcDEF_12-4",
        "https://youtu.be/abcDEF_12-4?si=x&t=30",
        "https://m.youtube.com/watch?app=desktop&v=abcDEF_12-4&list=PL1",
        "https://youtube.com/shorts/abcDEF_12-4/",
        "https://www.youtube-nocookie.com/embed/abcDEF_12-4?rel=0",
        "https://web.archive.org/web/20260102/https://youtu.be/abcDEF_12-4",
    ],
    ["https://youtu.be/abcdef_12-4"],
    ["https://www.youtube.com/embed/videoseries?list=PL1"],
    ["https://www.youtube.com/embed/videoseries?list=PL2"],
    [
        "https://twitter.com/old_name/status/20?s=20",
        "https://mobile.twitter.com/Old_Name/status/20/photo/1",
        "https://x.com/i/web/status/20",
        "https://twitter.com/#!/old_name/status/20",
    ],
    ["https://x.com/old_name/status/200"],
    ["https://twitter.com/old_name", "https://x.com/old_name?lang=de"],
    [
        "https://www.facebook.com/watch/?v=55",
        "https://m.facebook.com/page/videos/a-title/55/",
        "fb.com/reel/55",
    ],
    [
        "https://facebook.com/photo.php?fbid=55&set=a.1",
        "https://de-de.facebook.com/page/photos/a.1/55/?type=3",
    ],
    [
        "https://facebook.com/page/posts/1234567890",
        "mbasic.facebook.com/story.php?story_fbid=1234567890&id=9",
    ],
    ["https://facebook.com/page/posts/1234567890?comment_id=3"],
    ["https://www.instagram.com/p/Cab_1/?igsh=1", "https://instagram.com/someone/reel/Cab_1/"],
    ["https://www.tiktok.com/@some.one/video/77?_r=1", "https://m.tiktok.com/v/77.html"],
    ["https://www.threads.net/@someone/post/C1", "https://threads.com/@someone/post/C1?xmt=1"],
    ["https://old.reddit.com/r/news/comments/1ab/a_title/", "https://redd.it/1ab"],
    ["https://reddit.com/r/news/comments/1ab/a_title/c0mment/"],
    ["https://t.me/channel/5", "https://telegram.me/s/channel/5?single"],
    ["https://de.wikipedia.org/wiki/Mond", "https://de.m.wikipedia.org/wiki/Mond"],
    ["https://archive.ph/Ab1Cd", "http://archive.is/Ab1Cd"],
    ["https://app.example/#/story/1", "https://app.example/#!/story/1/?utm_source=x", "app.example#!story/1"],
    ["https://app.example/#/story/2"],
    ["https://app.example/#/story?id=1"],
    ["https://app.example/#/story?id=2"],
    ["https://app.example/", "https://app.example/#/", "https://app.example/#top"],
    ["https://m.me/page"],
    ["https://me/page"],
    # Only a known redirect names its target: elsewhere the parameter is the page's own subject.
    [f"https://checks.example/search?url={CODED}"],
    [f"https://www.google.com/search?q={CODED}"],
    [f"https://www.facebook.com/sharer.php?u={CODED}"],
]


@pytest.mark.parametrize("links", PAGES, ids=[links[0][8:50] for links in PAGES])
def test_the_addresses_of_one_page_match(links):
    assert {link: normal_link(link) for link in links} == dict.fromkeys(links, normal_link(links[0]))


def test_different_pages_do_not():
    assert [(a, b) for (a, *_), (b, *_) in combinations(PAGES, 2) if normal_link(a) == normal_link(b)] == []


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        ("https://www.facebook.com/?fbclid=1", True),
        ("daily.example/index.html", True),
        ("https://web.archive.org/web/2026/https://daily.example/", True),
        ("https://daily.example/?p=5", False),
        ("https://daily.example/#/story", False),
        ("item-7", False),
    ],
)
def test_home_pages(link, expected):
    assert is_home_page(link) == expected


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("No link here, e.g. and/or 3.5/5, or me@mail.example/x.", []),
        (
            "Read https://a.example/x, then (http://b.example/y?z=1).",
            ["https://a.example/x", "http://b.example/y?z=1"],
        ),
        ("(see https://a.example/Mercury_(planet))!", ["https://a.example/Mercury_(planet)"]),
        ("www.a.example and b.example/y… and b.example/y", ["www.a.example", "b.example/y"]),
        ("見てhttps://a.example/x。すごい", ["https://a.example/x"]),
        (
            "wow:HTTPS://a.example/x\U0001f631\nhttps://b.example/é",
            ["HTTPS://a.example/x", "https://b.example/é"],
        ),
        (
            '<a href="https://a.example/x">[https://b.example/y](https://c.example/z)</a>',
            ["https://a.example/x", "https://b.example/y", "https://c.example/z"],
        ),
        ("https://a.example/1,2,https://b.example/y", ["https://a.example/1,2", "https://b.example/y"]),
        (f"https://web.archive.org/web/2/{STORY}", [f"https://web.archive.org/web/2/{STORY}"]),
    ],
    ids=range(9),
)
def test_the_links_in_a_text(text, links):
    assert links_in(text) == links


@pytest.mark.parametrize(
    "shared",
    [
        "{0} {1}",
        "{0}|{1}",
        "{0},{1}",
        '["{0}", "{1}"]',
        "['{0}', '{1}']",
        "{{{0},{1}}}",
        "See {0}. Or ({1})!",
    ],
)
def test_every_link_of_a_cell_counts(shared):
    links = "https://a.example/1#top", "https://b.example/2"
    appearances = Appearances({f"c{n}": Content(appearances=(link,)) for n, link in enumerate(links)})
    assert appearances.claims(shared.format(*links)) == ("c0", "c1")


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sampled_from([link for links in PAGES for link in links]), st.integers(0, 120), st.text(max_size=8))
def test_no_damage_to_a_link_raises(link, place, text):
    damaged = link[:place] + text + link[place + len(text) :]
    assert all(map(normal_link, links_in(damaged)))
    assert isinstance(normal_link(damaged), str)


@pytest.mark.parametrize(
    "after", ["\u2764\ufe0f", "\u203c", "\u2014wow", "这个", "를", "`", "||", "&quot;", "\u2069"]
)
def test_what_follows_a_link_without_a_space_is_no_part_of_it(after):
    assert links_in(f"See {STORY}{after}") == [STORY]
