"""The commands against a real daemon on a pipe."""

import re
import time

import pytest

from tests.admin.steering import (
    CHANGES,
    ENV,
    READS,
    TOKEN,
    admin_daemon,
    asked,
    assert_every_route_needs_the_token,
    call,
    row_of,
    steer,
)
from tests.service.operating import chain_graph, command, daemon, get

ODD = " 007 a&b=#/é\x1b[2J"
FANS = [f"fan{number}" for number in range(12_000)]
FOLLOWS = [("bob", "ann"), ("cat", "bob"), ("dan", "ann"), ("eve", "zed"), *((fan, "star") for fan in FANS)]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Each test has claims of its own. Shares come under other keys than ours."""
    folder = tmp_path_factory.mktemp("admin")
    (folder / "claims.csv").write_text("claim,title\nunshared,Nobody has shared this\n")
    fields = ("--field", "user=actor.id", "--field", "claim=story", "--field", "type=kind")
    options = ("--policy", "delayed", "--catalogue", folder / "claims.csv", "--log-level", "debug")
    with admin_daemon(folder, FOLLOWS, *options, *fields) as running:
        yield running


def share(running, user, claim, ago=0):
    before = (row_of(running, claim) or {"sharers": 0})["sharers"]
    running.send({"actor": {"id": user}, "story": claim, "time": time.time() - ago})
    running.until(lambda: (row_of(running, claim) or {"sharers": 0})["sharers"] > before)


def sent(running, claim):
    return {
        each["user"]: each.get("interrupt", True) for each in running.deliveries if each["claim"] == claim
    }


def test_every_route_refuses_a_missing_or_wrong_token(running):
    listed = re.findall(r"/admin/(\w+)", get(running.address, "/no-such-route")[1])
    assert sorted(listed) == sorted((*READS, *CHANGES))
    assert_every_route_needs_the_token(running)
    status, _, errors = command("pause", "--http", running.address, env={"PREBUNK_ADMIN_TOKEN": "x" * 16})
    assert (status, "another admin token" in errors) == (2, True)
    assert not call(running, "status")[1]["paused"]
    assert TOKEN not in running.log


@pytest.mark.parametrize(
    ("route", "body", "how", "status"),
    [
        ("pause", None, {"method": "GET"}, 405),
        ("pause", {}, {"Origin": "http://elsewhere.example"}, 403),
        ("pause", {}, {"Sec-Fetch-Site": "same-site"}, 403),
        ("pause", {"clam": "c"}, {}, 400),
        ("pause", {"claim": ""}, {}, 400),
        ("pause?claim=", None, {}, 400),
        ("pause", b"[", {}, 400),
        ("pause", b'{"claim": "\\ud800"}', {}, 400),
        ("pause", None, {"Content-Length": "600000"}, 413),
        ("erase", {}, {}, 400),
        ("prebunk", {"claim": "unshared", "harm": -1}, {}, 422),
        ("prebunk", {"claim": "unshared", "language": "de"}, {}, 422),
        ("claims", {"sort": "colour"}, {}, 422),
        ("recipients", {"claim": "unshared", "after": "stale.7"}, {}, 503),
    ],
)
def test_a_bad_request_changes_nothing(running, route, body, how, status):
    before = running.log.count("Admin change")
    assert call(running, route, body, **how)[0] == status
    assert running.log.count("Admin change") == before


def test_claims_lists_the_rising_first_by_when_they_were_shared(running):
    for user, ago in (("u1", 5000), ("u2", 5000), ("u3", 5000), ("u4", 0)):
        share(running, user, "trend-falling", ago)
    share(running, "ann", "trend-rising")
    rising, falling = asked(running, "claims", "--search", "TREND-")["claims"]
    figures = "claim", "rising", "sharers", "recent_shares", "earlier_shares", "prebunked", "status"
    assert [rising[key] for key in figures] == ["trend-rising", True, 1, 1, 0, 2, "active"]
    assert [falling[key] for key in figures] == ["trend-falling", False, 4, 1, 3, 0, "active"]
    by_sharers = steer(running, "claims", "--search", "trend-", "--sort", "sharers", "--limit", 1)[1]
    assert re.search(r"active +4 +1 +3 +0 +- +trend-falling\n1 of 2 claims", by_sharers)
    assert asked(running, "claims", "--search", "nobody has")["claims"][0]["claim"] == "unshared"


@pytest.mark.parametrize("scope", [(), ("own",)])
def test_a_pause_holds_deliveries_until_the_resume(running, scope):
    claim = scope[0] if scope else "all"
    share(running, "zed", claim)
    assert steer(running, "pause", *scope)[:2] == (0, f"Paused {claim if scope else 'all claims'}.\n")
    assert row_of(running, claim)["status"] == "paused"
    share(running, "ann", claim)
    assert row_of(running, claim)["held"] == 2
    assert {"claim": claim, "state": "held"} in asked(running, "user", "bob")["prebunks"]
    assert sent(running, claim) == {"eve": True}
    assert asked(running, "resume", *scope)["applied"]
    assert sent(running, claim) == {"eve": True, "bob": False, "dan": False}
    assert f"Admin change: resume {f'the claim {claim!r}' if scope else 'all claims'}" in running.log


@pytest.mark.parametrize("verb", ["pause", "resume", "retract", "recipients"])
def test_an_unknown_claim_is_refused_with_the_nearest_names(running, verb):
    status, output, errors = steer(running, verb, "unshraed", *(["--yes"] if verb == "retract" else []))
    assert (status, output) == (2, "")
    assert "no claim 'unshraed' is known. The nearest: 'unshared'" in errors


def test_retract_asks_first_and_keeps_the_recipients(running):
    share(running, "dan", "wrong")
    share(running, "ann", "wrong")
    status, _, errors = steer(running, "retract", "wrong", typed="n\n")
    assert (status, "never sent again" in errors, "Users who have had it: 1." in errors) == (1, True, True)
    assert steer(running, "retract", "wrong")[0] == 2
    assert row_of(running, "wrong")["status"] == "active"
    assert steer(running, "retract", "wrong", typed="y\n")[:2] == (0, "Retracted wrong.\n")
    assert row_of(running, "wrong")["status"] == "retracted"
    assert steer(running, "recipients", "wrong")[:2] == (0, "bob\n")
    assert call(running, "prebunk", {"claim": "wrong", "harm": 2})[0] == 422


def test_recipients_come_in_pages_and_each_once(running):
    share(running, "star", "big")
    running.until(lambda: len(sent(running, "big")) == len(FANS))
    assert sorted(asked(running, "recipients", "big")["recipients"]) == sorted(FANS)
    assert sorted(asked(running, "user", "star")["followers"]) == sorted(FANS)


def test_user_shows_all_that_is_held_and_erase_forgets_it(running):
    running.send(
        {"kind": "follow", "follower": ODD, "followee": "zed"},
        {"kind": "follow", "follower": "eve", "followee": ODD},
        {"kind": "guard", "actor": {"id": ODD}, "time_zone": "Asia/Tokyo", "language": "ja", "time": 1000},
    )
    share(running, "zed", "had")
    share(running, ODD, "spread")
    running.send({"kind": "unguard", "actor": {"id": ODD}, "time": 2000})
    held = running.until(lambda: (answer := asked(running, "user", ODD))["opted_out_at"] and answer)
    assert (held["guarded"], held["choice"], held["opted_in_at"]) == (
        False,
        "opted out",
        "1970-01-01T00:16:40Z",
    )
    assert (held["time_zone"], held["language"]) == ("Asia/Tokyo", "ja")
    assert (held["follows"], held["followers"]) == (["zed"], ["eve"])
    assert [each["claim"] for each in held["shares"]] == ["spread"]
    assert {"claim": "had", "state": "sent"} in held["prebunks"]
    assert "spread" not in [each["claim"] for each in held["prebunks"]]
    assert "\x1b" not in steer(running, "user", ODD)[1]

    status, _, errors = steer(running, "erase", ODD, typed="yes\n")
    assert (status, "shares: 1, follows: 1, followers: 1" in errors) == (0, True)
    after = asked(running, "user", ODD)
    assert after["erased_at"]
    assert not any(after[key] for key in ("known", "shares", "follows", "followers", "prebunks", "language"))
    assert ODD not in asked(running, "recipients", "had")["recipients"]
    assert "Admin change: erase a user" in running.log
    assert "007" not in re.sub(r"\d{4}-\S+Z", "", running.log.partition("Admin change: erase")[2])
    assert "Nothing is held" in steer(running, "user", "stranger")[1]


def test_on_the_event_clock_a_change_takes_the_streams_time_and_no_line_number(tmp_path):
    with admin_daemon(tmp_path, FOLLOWS[:3], "--clock", "event", "--min-risk", 0) as running:
        assert asked(running, "pause")["applied"]
        running.send({"user": "ann", "claim": "c", "time": "2020-01-01T00:00:10Z"}, "not JSON")
        running.until(lambda: row_of(running, "c"))
        assert asked(running, "resume")["event"]["time"] == "2020-01-01T00:00:10Z"
        running.send(
            {"user": "ann", "claim": "d", "time": "2020-01-01T00:00:20Z"},
            {"type": "mark", "time": "2020-01-01T00:01:00Z"},
        )
        running.until(lambda: (row_of(running, "d") or {}).get("pending") == 1)
        exposed = {(each["claim"], each["time"]) for each in running.deliveries if each["user"] == "bob"}
        assert exposed == {("c", "2020-01-01T00:00:10Z"), ("d", "2020-01-01T00:00:20Z")}
        assert "d" in [each["claim"] for each in asked(running, "user", "cat")["pending"]]
        assert "Skipped line 2 " in running.log

        # After a producer's mark, an event waits for the next mark.
        running.send({"user": "bob", "claim": "d", "time": "2020-01-01T00:01:10Z"})
        running.until(lambda: call(running, "status")[1]["behind"])
        status, output, _ = steer(running, "pause", "d", "--wait", "1s")
        assert status == 1
        assert re.search(r"not applied yet: the daemon is about \d messages behind", output)


def test_the_routes_need_the_flag_and_the_flag_needs_a_token(tmp_path):
    with daemon(tmp_path, "--admin") as refused:
        assert (refused.process.wait(60), "PREBUNK_ADMIN_TOKEN" in refused.log) == (2, True)
    assert command("check", "--admin")[0] == 2
    (token := tmp_path / "token").write_text(f"{TOKEN}\n")
    assert "need the token" in command("check", "--admin", "--admin-token-file", token)[1]
    with daemon(tmp_path, "--graph", chain_graph(tmp_path), "--http", "127.0.0.1:0", env=ENV) as plain:
        assert get(plain.address, "/console")[0] == 404
        status, _, errors = steer(plain, "claims")
        assert (status, "start it with --admin" in errors) == (2, True)
