"""Posts have several links, or none."""

import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from scheduler.core.errors import InputError
from scheduler.core.events import Content, Guard, shares_in
from scheduler.core.settings import Settings
from scheduler.formats.files.events import read_recorded
from scheduler.formats.links import Appearances
from scheduler.formats.messages.codec import decode_event
from scheduler.formats.reading import Reading
from scheduler.service.topology import Topology
from tests.core.worlds import World, chain
from tests.service.hosting import Hosted, pairs

A, B, OTHER, TIME = (
    "https://a.example/1",
    "https://b.example/2",
    "https://c.example/3",
    "2026-01-01T00:00:00Z",
)
CATALOGUE = {"a": Content("A", appearances=(A,)), "b": Content("B", appearances=(B,))}
LINKS = {"u1": [], "u2": [OTHER, B, A], "u3": [None, A]}
NESTED = [
    {"user": user, "time": TIME, "entities": {"urls": [{"url": link} for link in links]}}
    for user, links in LINKS.items()
]


def lines(posts):
    return "\n".join(map(json.dumps, posts))


def parquet(posts):
    pq.write_table(pa.Table.from_pylist(posts), stream := io.BytesIO())
    return stream.getvalue()


def shares(path, reading):
    found = shares_in(read_recorded(path, reading, Appearances(CATALOGUE)).steps)
    return [(share.user, share.claim) for share in found]


@pytest.mark.parametrize(
    ("content", "source"),
    [
        (lines(NESTED), "entities.urls.*.url"),
        (lines([{"user": "u1", "time": TIME}, *NESTED[1:]]), "entities.urls.*.url"),
        (parquet(NESTED), "entities.urls.*.url"),
        (parquet([{"user": user, "time": TIME, "link": links} for user, links in LINKS.items()]), None),
        (lines({"user": user, "time": TIME, "link": links} for user, links in LINKS.items()), None),
        (
            lines(
                {"user": u, "time": TIME} | ({"link": links} if links else {}) for u, links in LINKS.items()
            ),
            None,
        ),
        (lines({"user": u, "time": TIME, "f": [{"g": links}]} for u, links in LINKS.items()), "f.*.g.*"),
        (f"user,link,time\nu1,,{TIME}\nu2,{OTHER} {B}|{A},{TIME}\nu3,{A},{TIME}\n", None),
        (f"user,claim,link,time\nu1,,,{TIME}\nu2,,{A} {B},{TIME}\nu3,a,,{TIME}\n", None),
        (f"user,urls,time\nu1,[],{TIME}\nu2,\"['{B}', '{A}']\",{TIME}\nu3,['{A}'],{TIME}\n", "urls.*"),
    ],
    ids=range(10),
)
def test_every_link_counts_and_a_post_with_none_is_skipped(folder, content, source):
    found = folder.read(shares, content, fields={"link": source} if source else {})
    assert found == [("u2", "a"), ("u2", "b"), ("u3", "a")]
    assert folder.warned("1 posts have no link")
    assert len(folder.warnings) == 1


@pytest.mark.parametrize(
    ("content", "fields", "cause"),
    [
        (lines(NESTED), {"link": "entities.links.*.url"}, "none has one; check --field link"),
        (lines(NESTED), {"link": "entities.urls"}, "link must be one value"),
        (lines([{"user": "u", "rumour": "a", "time": TIME}]), {}, "--field claim=NAME"),
        (lines([{"data": [{"user": "u", "link": A, "time": TIME}], "meta": {}}]), {}, "'data' .* flatten"),
        (lines([{"user": "u", "claim": ["a", "b"], "time": TIME}]), {}, "not the list"),
        *(
            (f'user,claim,time\nu,"{cell}",{TIME}\n', {}, "line 2: the claim is a list")
            for cell in ('[""a"",""b""]', "['a']", "[1, 2]", "{a,b}")
        ),
    ],
    ids=range(9),
)
def test_what_would_be_misread_is_refused(folder, content, fields, cause):
    with pytest.raises(InputError, match=cause):
        folder.read(shares, content, fields=fields)


def test_the_daemon_counts_posts_without_links_and_makes_no_dead_letter():
    topology = Topology(
        clock="event",
        input=io.BytesIO(lines([{"user": "u3", "time": TIME}, *NESTED[:2]]).encode()),
        output=io.BytesIO(),
        reading=Reading(fields={"link": "entities.urls.*.url"}),
    )
    host = Hosted(World(chain("u2", "ana"), None, [], Settings("delayed")), topology, None, CATALOGUE)
    host.join()
    assert pairs(topology.output.getvalue().splitlines()) == [("ana", "a"), ("ana", "b")]
    assert (host.metric("skipped_messages_total"), host.metric("dead_letters_total")) == (2, 0)


@pytest.mark.parametrize(
    ("more", "details"),
    [
        ({"tz": "Asia/Tokyo", "lang": "ja"}, ("Asia/Tokyo", "ja")),
        ({"timeZoneId": "Asia/Tokyo", "locale": "ja_JP.UTF-8"}, ("Asia/Tokyo", "ja-jp")),
        ({"zone": "eu-west-1", "locale": "C"}, (None, None)),
    ],
)
def test_a_guard_takes_the_names_of_the_users_table(more, details):
    event = decode_event(json.dumps({"type": "guard", "user": "u", "time": 0} | more).encode())
    assert event == Guard("u", 0, *details)


def test_a_first_user_who_is_named_like_a_heading_of_languages_is_no_header(folder):
    assert folder.read(shares, f"lang,a,{TIME}\nzone,b,{TIME}\n") == [("lang", "a"), ("zone", "b")]
