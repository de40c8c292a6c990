import json
from collections import Counter
from datetime import UTC, datetime

import networkx as nx
import pytest

from replay import compare_policies
from replay.pushes import Pushes, Spread, judged
from replay.run import replay
from replay.scoring import Truth
from scheduler import InputError, Scheduler
from scheduler.core.events import Content, Follow, Prebunk, Share
from scheduler.core.settings import MaxRate, Settings
from scheduler.core.units import DAY, HOUR, MINUTE
from tests.replay.commands.conftest import cli  # noqa: F401
from tests.replay.streams import recording


def measured(recorded, settings, guarded=None):
    spread = Spread(recorded, Truth(recorded, settings, guarded))
    return judged(spread, settings, replay(recorded, settings, guarded)).pushes


def test_spread_counts_a_share_and_those_whom_it_is_the_first_to_expose_times_harm():
    events = [
        Prebunk("y", Content(harm=10), 0),
        Share("a", "x", DAY),  # Not after an exposure. It exposes b and c, and the one push goes to b.
        Share("b", "x", DAY + 1),  # Exposes d and e, but not a, who has shared, nor c: 3.
        Share("c", "x", DAY + 2),  # 1.
        Share("b", "y", DAY + 3),
        Share("d", "y", DAY + 4),  # 10.
    ]
    recorded = recording("ba ca ab cb db eb", events)
    result = measured(recorded, Settings("delayed", max_rate=MaxRate(1, HOUR)))
    assert result == Pushes(1, 1, 1, 1, pytest.approx(3 / 14), 1)
    assert measured(recorded, Settings("delayed")).spread_covered == 1


def test_pushes_are_counted_by_user_and_day_and_by_minute():
    events = [Share("a", f"c{n}", DAY + n * MINUTE // 3) for n in range(5)]
    events += [Share("a", "late", 2 * DAY), Share("c", "other", 2 * DAY + HOUR)]
    assert measured(recording("ba dc", events), Settings("delayed")) == Pushes(7, 1, 5, 3, 0, 0)
    assert measured(recording("ba", []), Settings("delayed")) == Pushes(0, 0, 0, 0, 0, 0)


def test_a_day_is_counted_whole_when_a_new_id_arrives_in_the_middle_of_it():
    """The engine copies its table of ids then, so the day's deliveries name their users in two tables."""
    events = [Share("a", "x", DAY), Follow("new", "z", DAY + 1), Share("a", "y", DAY + 2)]
    result = measured(recording("ba", [*events, Share("a", "next day", 2 * DAY)]), Settings("delayed"))
    assert (result.pushes, result.pushes_per_user_day_p99) == (3, 2)


@pytest.fixture
def source(cli):  # noqa: F811
    assert cli("simulate", "--out", "sim", "--user-count", 300, "--claims", 6, "--ticks", 60).status == 0
    return ("--dataset", "sim")


def test_a_replay_keeps_to_the_cap_over_shards(cli, source, tmp_path):  # noqa: F811
    out = cli("run", *source, "--max-rate", "12/5m", "--shards", 3, "--deliveries", "d.jsonl", "--json").out
    sent = [json.loads(line) for line in (tmp_path / "d.jsonl").read_text().splitlines()]
    times = [datetime.fromisoformat(d["time"]).timestamp() for d in sent if d.get("interrupt", True)]
    assert all(d["priority"] > 0 for d in sent)
    assert 4 < max(Counter(time // 300 for time in times).values()) <= 12
    result = json.loads(out)
    assert (result["pushes"], result["silent"]) == (len(times), len(sent) - len(times))
    assert (result["settings"]["shards"], sum(result["violations"].values())) == (3, 0)


def test_compare_shows_first_come_beside_the_policies_only_with_a_cap(cli, source, tmp_path):  # noqa: F811
    result = compare_policies(dataset="sim", max_rate="12/5m")
    assert result["policies"]["delayed"]["spread_covered"] > result["first_come"]["spread_covered"] > 0
    out = cli("compare", *source, "--max-rate", "12/5m", "--report", "r.html").out
    for text in (out, (tmp_path / "r.html").read_text()):
        assert "first come" in text
        assert f"{result['first_come']['spread_covered']:.1%}" in text
    assert "first_come" not in compare_policies(dataset="sim")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["2000"], "such as 2000/1m"),
        (["1.5/1m"], "whole number"),
        (["0/1m"], "must be 1 to"),
        (["5/0"], "longer than 0"),
        (["5/60"], "not a duration"),
        (["2/1m", "--shards", "3"], "3 shards"),
    ],
)
def test_a_bad_rate_is_refused(cli, flags, cause):  # noqa: F811
    status, _, error = cli("run", "--dataset", "none", "--max-rate", *flags)
    assert status == 2
    assert cause in error


def test_the_python_api_takes_a_rate_and_gives_priorities():
    follows, now = nx.DiGraph([("b", "a"), ("c", "a"), ("d", "c")]), datetime(2026, 1, 1, tzinfo=UTC)
    scheduler = Scheduler(follows, max_rate="1/1h", catalogue={"x": Content(title="No", harm=5)})
    sent = scheduler.share("a", "x", now)
    assert sorted((d.user, d.interrupt, d.priority) for d in sent) == [("b", False, 5), ("c", True, 10)]
    with pytest.raises(InputError, match="max-rate"):
        Scheduler(follows, max_rate="often")
