"""`read` as a process, against a relay that hangs up, forgets and sends rubbish."""

import asyncio
import random
import subprocess
import time

import pytest
from aiohttp import web

from tests.bluesky import wire
from tests.bluesky.reading import brief
from tests.bluesky.running import BRIDGE, Command, documented_metrics, eventually, flags, rows
from tests.bluesky.wire import LEMONS, MASTS, post


@pytest.fixture
def read(tmp_path, network, catalogue):
    usual = {"relay": network.relay, "plc": network.url, "feed": wire.FEED, "allow_local": True}
    usual |= {"catalogue": catalogue, "database": tmp_path / "bridge.db"}
    return lambda **changed: Command(tmp_path, "read", **usual | changed)


def hears(command, *events):
    eventually(lambda: set(events) <= set(map(brief, command.events)), events)


@pytest.mark.parametrize("gives_notices", [False, True], ids=["like indigo", "like the specification"])
def test_it_goes_on_through_whatever_the_relay_does(read, network, catalogue, gives_notices):
    network.gives_notices = gives_notices
    network.follows["ana"], network.likes = {"1": "ben"}, {("ana", "like")}
    network.commit("ana", wire.like())
    with read() as command:
        hears(command, "follow ana ben")
        assert (command.probe("/healthz")[0], command.probe("/readyz")[0]) == (200, 200)

        network.send(b"rubbish")
        network.commit("big", post("1", text="x" * (5 << 20)))
        network.commit("cal", post("1", MASTS))
        hears(command, "share cal masts")
        assert command.metric("unreadable_frames_total") == 1

        network.hang_up()
        network.commit("ben", wire.repost(wire.uri("cal", "1")))
        hears(command, "share ben masts")
        assert (command.metric("gaps_total"), "INPUT LOST" in command.log) == (0, False)

        # The relay is away for a while, and has then dropped a frame.
        async def away(_):
            return web.Response(status=503)

        network.overrides["subscribeRepos"] = away
        network.hang_up()
        eventually(lambda: command.probe("/readyz") == (503, "relay: not connected\n"))
        network.follows["ana"] = {"2": "dee"}
        network.commit("ana", wire.delete(wire.FOLLOW, "1"), wire.follow("dee", "2"))
        network.commit("dee", post("1", LEMONS))
        network.oldest = network.seq
        del network.overrides["subscribeRepos"]
        hears(command, "share dee lemons", "follow ana dee", "unfollow ana ben")
        assert (command.metric("gaps_total"), "INPUT LOST" in command.log) == (1, True)

        # It is set up anew, and numbers its frames from 1.
        before, network.frames, network.oldest = network.connections, [], 1
        network.hang_up()
        eventually(lambda: network.connections > before)
        network.commit("eve", post("1", MASTS))
        hears(command, "share eve masts")
        assert command.metric("gaps_total") == 2

        catalogue.write_text("claim,title\n,no claim\n")
        eventually(lambda: "The catalogue stays as it was" in command.log)
        catalogue.write_text(wire.CATALOGUE + "moon,The moon is rock,https://rumours.example/moon\n")
        eventually(lambda: "Claims: 3" in command.log)
        network.commit("fay", post("1", "https://rumours.example/moon"))
        hears(command, "share fay moon")

        assert command.stop() == 0
        assert len(command.events) == 9  # So none came twice.
        assert "did:plc" not in command.log


def test_no_event_is_lost_to_kills_at_random_moments(read, network, tmp_path):
    chance, seen = random.Random(1), set()
    network.commit("ana", wire.like())
    network.commit("cal", post("1", MASTS))
    for _ in range(4):
        with read() as command:
            eventually(lambda: "Reading" in command.log)
            deadline = time.monotonic() + chance.uniform(0.05, 0.4)
            while time.monotonic() < deadline:
                network.commit(f"u{network.seq + 1}", wire.repost(wire.uri("cal", "1")))
                time.sleep(0.001)
        seen |= set(map(brief, command.events))
    wanted = {"guard ana", "share cal masts", *(f"share u{seq} masts" for seq in range(3, network.seq + 1))}
    assert seen <= wanted
    with read() as command:
        hears(command, *wanted - seen)
        # The daemon at the end of a pipe has started from nothing too.
        assert brief(command.events[0]) == "guard ana"
        with read() as second:
            assert (second.process.wait(30), "another `prebunk-bluesky read`" in second.log) == (2, True)
        assert command.stop() == 0
    assert rows(tmp_path / "bridge.db", "SELECT * FROM outbox") == []


def test_events_that_could_not_leave_wait_and_another_relays_cursor_is_not_used(read, network, tmp_path):
    network.commit("cal", post("1", MASTS))
    usual = {"relay": network.relay, "plc": network.url, "feed": wire.FEED, "http": "127.0.0.1:0"}
    options = flags(**usual, catalogue=tmp_path / "catalogue.csv", database=tmp_path / "bridge.db")
    with subprocess.Popen(
        [*BRIDGE, "read", *options], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as first:
        first.stdout.close()
        assert first.wait(60) == 1
    network.frames.clear()
    with read(relay=network.relay.replace("127.0.0.1", "localhost")) as command:
        hears(command, "share cal masts")
        eventually(lambda: len(network.asked("subscribeRepos")) == 4)
        assert [url.query.get("cursor") for _, url in network.asked("subscribeRepos")[2:]] == [None, "0"]
        assert "INPUT LOST" in command.log
        assert command.metric_names() == documented_metrics("read")


def test_an_unlike_in_a_silent_gap_is_found_and_a_takedowns_jump_is_no_gap(read, network):
    network.likes = {("ana", "like")}
    network.commit("ana", wire.like())
    with read() as command:
        hears(command, "guard ana")
        network.hang_up()
        network.frames.append((5, wire.commit(5, "cal", post("1", MASTS))))
        hears(command, "share cal masts")
        assert (command.metric("gaps_total"), command.stop()) == (0, 0)
    network.likes.clear()
    network.commit("ana", wire.delete(wire.LIKE, "like"))
    network.commit("dee", post("1"))
    network.oldest = network.seq
    with read() as command:
        hears(command, "unguard ana")
        assert command.metric("gaps_total") == 1


def test_a_first_start_on_a_busy_relay_reads_only_its_latest_frames(read, network):
    for seq in (1, 900_000, 900_001, 1_000_000):
        network.frames.append((seq, wire.commit(seq, f"u{seq}", post("1", MASTS))))

    async def busy(_):
        del network.overrides["subscribeRepos"]
        asyncio.get_running_loop().call_later(0.2, network.commit, "live", post("1", MASTS))

    network.overrides["subscribeRepos"] = busy
    with read() as command:
        hears(command, "share live masts")
        assert [brief(event).split()[1] for event in command.events] == ["u900001", "u1000000", "live"]
