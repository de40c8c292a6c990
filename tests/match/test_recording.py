import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from replay import compare_policies
from scheduler.cli import main
from tests.match.reviews import LINK, publish, review
from tests.service.operating import COMMAND

OTHER = "https://rumours.example/fares"


def day(number, hour=0):
    return f"2026-03-{number:02}T{hour:02}:00:00Z"


@pytest.fixture
def match(tmp_path, monkeypatch, capfd):
    """Returns the events, or the exit status if it is not 0, and the report."""

    def run(reviews, posts, *flags):
        text = posts if isinstance(posts, str) else "".join(json.dumps(post) + "\n" for post in posts)
        (tmp_path / "posts").write_text(text)
        files = "--catalogue", publish(tmp_path / "reviews.json", *reviews), "--posts", tmp_path / "posts"
        monkeypatch.setattr(sys, "argv", ["prebunk-scheduler", "match", *map(str, files), *flags])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capfd.readouterr()
        return ended.value.code or list(map(json.loads, out.splitlines())), err

    return run


def outline(events):
    return [(e.get("user") or e["type"], e["claim"], e["time"], e.get("posted")) for e in events]


def test_a_review_counts_from_its_date_and_looks_back(match):
    times = {"old": day(1, 23), "edge": day(2), "recent": day(4), "prompt": day(5), "later": day(6)}
    posts = [{"user": user, "link": LINK, "time": time} for user, time in reversed(times.items())]
    events, report = match([review("c", date="2026-03-05")], posts)
    assert outline(events) == [
        ("prebunk", "c", day(5), None),
        ("edge", "c", day(5), day(2)),
        ("prompt", "c", day(5), None),
        ("recent", "c", day(5), day(4)),
        ("later", "c", day(6), None),
    ]
    assert "4 with a reviewed link, 1 from over --lookback" in report


def test_a_later_review_adds_a_language_and_a_link_and_a_true_one_retracts(match):
    reviews = [
        review("c", date="2026-03-09", verdict="True"),
        review("d", LINK, OTHER, language="de", date="2026-03-05"),
        review("c"),
    ]
    posts = [
        {"user": "ana", "link": OTHER, "time": day(4)},
        {"user": "ben", "text": f"Both: {OTHER}, {LINK}!", "time": day(3)},
        {"user": "cy", "link": LINK, "time": day(9)},
    ]
    events, _ = match(reviews, posts, "--lookback", "2d")
    assert outline(events) == [
        ("prebunk", "c", day(3), None),
        ("ben", "c", day(3), None),
        ("prebunk", "c", day(5), None),
        ("ana", "c", day(5), day(4)),
        ("retract", "c", day(9), None),
    ]
    assert [events[row]["language"] for row in (0, 2)] == ["en", "de"]


def test_no_share_is_made_while_a_verdict_is_disputed(match):
    dates = {"2026-03-01": ["False"], "2026-03-03": ["False", "True"], "2026-03-05": ["False"]}
    reviews = [review("c", date=date, verdict=each) for date, verdicts in dates.items() for each in verdicts]
    events, _ = match(reviews, [{"user": f"u{n}", "link": LINK, "time": day(n)} for n in (2, 4, 6)])
    assert [event.get("user") or event["type"] for event in events] == ["prebunk", "u2", "u6"]


@pytest.mark.parametrize(
    ("posts", "flags"),
    [
        ([{"user": 7, "link": [OTHER, LINK], "time": 1772323200}], ()),
        (
            [{"user": "7", "link": None, "text": f"({LINK}?fbclid=1) {OTHER}.", "time": day(1), "type": "x"}],
            (),
        ),
        ([{"user": "7", "link": OTHER, "text": "see rumours.example/water", "time": day(1)}], ()),
        ([{"schema": {}, "payload": {"author_id": 7, "urls": [LINK, OTHER], "created_at": day(1)}}], ()),
        ([{"user": "7", "time": day(1), "e": [{"u": LINK}, {"u": OTHER}]}], ("--field", "link=e.*.u")),
        (f'user,link,time\n7,"[""{LINK}"",""{OTHER}""]",{day(1)}\n8,,{day(1)}\n9,NULL,{day(1)}\n', ()),
        (
            f'who,text,time\n7,"{LINK}\n{OTHER}",01.03.2026 00:00\n8,No link,31.03.2026 00:00\n',
            ("--field", "user=who"),
        ),
    ],
)
def test_every_link_of_a_post_counts(match, posts, flags):
    events, _ = match([review("c"), review("d", OTHER)], posts, *flags)
    assert outline(events[2:]) == [("7", "c", day(1), None), ("7", "d", day(1), None)]


def test_the_most_shared_links_that_no_review_covers_are_listed(match):
    links = (
        [LINK] * 5
        + [OTHER] * 4
        + ["a.example/1?utm_id=2", "https://b.example/\x1b[2J"]
        + ["www.a.example/1"] * 2
    )
    posts = [{"user": "ana", "link": link, "time": day(1)} for link in links]
    _, report = match([review("c", date="2026-03-20"), review("d", OTHER, verdict="True")], posts)
    listed = report.partition("no review covers:")[2].split()
    assert listed == ["3", "a.example/1?utm_id=2", "1", "https://b.example/\\x1b[2J"]


@pytest.mark.parametrize(
    ("reviews", "posts", "cause"),
    [
        (
            [review("c")],
            [{"user": "a", "time": 1}, {"user": "a", "time": "soon"}],
            "line 2: 'soon' is not a time",
        ),
        ([review("c")], [{"author": "a", "time": 1}], "--field user=NAME"),
        ([review("c")], [{"user": "a", "link": LINK}], "--field time=NAME"),
        ([review("c")], [{"user": "a", "time": 1, "link": [{"url": LINK}]}], "link=urls.*.url"),
        ([review("c")], '{"user": "a", "time": 1}\n{"user"\n', "line 2: not JSON"),
        ([], [{"user": "a", "time": 1}], "no review"),
    ],
)
def test_bad_input_is_refused_with_its_cause(match, reviews, posts, cause):
    status, said = match(reviews, posts)
    assert status == 2
    assert cause in said


def test_posts_with_no_links_at_all_get_a_warning(match, caplog):
    match([review("c")], [{"user": "a", "time": 1, "href": LINK}])
    assert "--field link=NAME" in caplog.text


def test_its_output_is_an_honest_recording_for_a_replay(match, tmp_path):
    posts = [{"user": "cy", "link": LINK, "time": day(4)}, {"user": "ben", "link": LINK, "time": day(6)}]
    events, _ = match([review("c", date="2026-03-05")], posts)
    (tmp_path / "events").write_text("\n".join(map(json.dumps, events)))
    (tmp_path / "graph").write_text("follower,followee\nana,ben\nben,cy\n")
    delayed = compare_policies(graph=tmp_path / "graph", events=tmp_path / "events")["policies"]["delayed"]
    assert (delayed["deliveries"], delayed["exposures"], delayed["exposures_before_review"]) == (2, 1, 1)
    assert not any(delayed["violations"].values())


def test_the_walkthroughs_way_in_does_what_it_says(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "walkthrough.md").read_text()
    script = re.search(r"## From raw posts.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    script = script.replace("prebunk-scheduler", shlex.join(COMMAND))
    variables = os.environ | {"PREBUNK_HTTP": "127.0.0.1:0"}
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=variables, capture_output=True, text=True, check=True
    )
    sent = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(each["user"], each["time"], each.get("interrupt")) for each in sent] == [
        ("ben", day(3), False),
        ("ana", day(4, 9), None),
    ]
    assert {each["content"]["title"] for each in sent} == {"Water is not magnetic"}
    assert "1  https://rumours.example/fares" in done.stderr


@pytest.mark.parametrize(
    ("flags", "last"), [((), "prebunk"), (("--verdict", "Five lanterns=true"), "retract")]
)
def test_a_top_score_beside_unknown_words_retracts_only_once_the_operator_has_classed_them(
    match, flags, last
):
    rating = {"alternateName": "Five lanterns", "ratingValue": 5, "bestRating": 5, "worstRating": 1}
    reviews = [review("c", date="2026-03-01"), review("c", date="2026-03-02") | {"reviewRating": rating}]
    events, _ = match(reviews, [{"user": "ana", "link": LINK, "time": day(3)}], *flags)
    assert events[-1]["type"] == last


@pytest.mark.parametrize(
    "posts", [[{"user": "a", "time": 1, "link": LINK, "m": ""}], f"user,time,link,m\na,1,{LINK},\n"]
)
def test_a_field_that_no_post_has_gets_a_warning(match, caplog, posts):
    match([review("c")], posts, "--field", "link=lnik", "--field", "text=m")
    assert [text for text in caplog.messages if "no post so far" in text] == [
        "--field link: no post so far has 'lnik'"
    ]


def test_a_link_field_may_be_prose_and_is_not_taken_from_the_reviews_text(match):
    texts = {
        "ana": f"See this ({LINK}).",
        "ben": f"看{LINK}这个",
        "cy": "Nothing to see",
        "di": f"Or {OTHER}!",
    }
    posts = [{"user": user, "text": text, "time": day(2)} for user, text in texts.items()]
    events, report = match([review("c") | {"text": "It is not so."}], posts, "--field", "link=text")
    assert [event.get("user") or event["link"] for event in events] == [
        "https://checks.example/c",
        "ana",
        "ben",
    ]
    assert report.split("no review covers:")[1].split() == ["1", OTHER]
