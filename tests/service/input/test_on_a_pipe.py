"""The daemon's input, where no broker is needed. Claims flow from cy through ben to ana."""

import io
import json
import random
from dataclasses import replace

import pytest

from scheduler.core import event_time
from scheduler.core.engine import Engine
from scheduler.core.events import Content, Follow, Prebunk, Share
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, SECOND
from scheduler.formats.files.events import read_recorded
from scheduler.formats.files.graphs import empty_graph
from scheduler.formats.links import Appearances
from scheduler.formats.messages.codec import encode_deliveries, encode_event
from scheduler.formats.messages.fields import LinkShare
from scheduler.formats.messages.registry import Registry, RegistryDownError
from scheduler.formats.reading import Reading
from scheduler.service.topology import Topology
from tests.core.worlds import START, World, chain, graph_of
from tests.registry import local_registry
from tests.service.hosting import Hosted, pairs
from tests.service.operating import command

WORLD = World(chain("cy", "ben", "ana"), None, [], Settings("delayed"))


def run(events, world=WORLD, graph=None, catalogue=None, clock="event"):
    lines = (event if isinstance(event, bytes) else encode_event(event) for event in events)
    topology = Topology(clock=clock, input=io.BytesIO(b"\n".join(lines)), output=io.BytesIO())
    Hosted(world, topology, graph, catalogue).join()
    return topology.output.getvalue().splitlines()


@pytest.mark.parametrize("poll_size", [1, 7, 1000])
def test_links_give_what_a_replay_gives_however_the_polls_fall(tmp_path, poll_size):
    rng, users, links = random.Random(5), [f"u{n}" for n in range(12)], [f"a.example/{n}" for n in range(6)]
    events = []
    for step in range(300):
        time = START + step // 6 * 20 * SECOND
        if rng.random() < 0.12:
            content = Content(rng.choice([None, f"title {step}"]), appearances=tuple(rng.sample(links, 2)))
            events.append(Prebunk(f"c{rng.randrange(15)}", content, time))
        else:
            events.append(LinkShare(rng.choice(users), f"https://{rng.choice(links)}/", time))
    events = list(dict.fromkeys(events))
    world, catalogue = (
        World(chain(*users), None, [], Settings()),
        {"c0": Content("T", appearances=(links[0],))},
    )
    (tmp_path / "events").write_bytes(b"\n".join(map(encode_event, events)))
    batches = read_recorded(tmp_path / "events", Reading(), Appearances(catalogue)).steps
    engine = Engine(graph_of(world.follows), world.settings, catalogue=catalogue)
    expected = [value for part in event_time.run(engine, batches) for _, value in encode_deliveries(part)]
    assert run(events, world.with_limits(messages_per_read=poll_size), catalogue=catalogue) == expected
    assert len(expected) > 50


def test_links_are_forgotten_with_their_claims_content_as_a_restart_would_forget_them():
    world = WORLD.with_settings(max_claims=4).with_limits(contents_kept=4, messages_per_read=1)
    events = [Prebunk(f"c{n}", Content(appearances=(f"a.example/{n}",)), START + n) for n in range(10)]
    shared = {0: "a.example/0", 1: "listed.example", 2: "a.example/2", 9: "a.example/9"}
    events += [LinkShare("cy", link, START + 100 + n) for n, link in shared.items()]
    catalogue = {"c1": Content(appearances=("listed.example",))}
    output = run(events, world, catalogue=catalogue)
    assert pairs(output) == [("ben", "c1"), ("ben", "c9")]


def test_without_a_graph_it_learns_from_follows_and_strangers_are_no_surprise(caplog):
    strangers = [Share(f"x{n}", "c", START + 1) for n in range(20)]
    events = [Follow("ana", "ben", START), *strangers, Share("ben", "c", START + 2)]
    assert pairs(run(events, graph=empty_graph())) == [("ana", "c")]
    assert not caplog.messages


def test_check_needs_no_graph_and_tries_the_registry():
    with local_registry("ann:secret") as registry:
        arguments = "check", "--http", "127.0.0.1:0", "--schema-registry", registry.url
        status, said, _ = command(*arguments, env={"PREBUNK_SCHEMA_REGISTRY_LOGIN": "ann:secret"})
        assert (status, "follow events" in said, "answers" in said) == (0, True, True)
        status, said, _ = command(*arguments)
        assert (status, "status 401" in said) == (1, True)


@pytest.mark.parametrize(
    ("events", "options", "phrases"),
    [
        ([Share("@cy", "c", START)], {}, ["none of 1", "'@cy'", "'ana'"]),
        ([Share("cy", "c", START)], {"graph": empty_graph()}, ["none has come", "--graph"]),
        ([Follow("1", "2", START), Share("cy", "c", START)], {"graph": empty_graph()}, ["'cy'", "'2'"]),
        (
            [Follow("1", "2", START)],
            {"graph": empty_graph(), "world": replace(WORLD, guarded=["ana"])},
            ["guarded", "'1'", "'ana'"],
        ),
        ([Share("cy", "c", START)], {"catalogue": {"C-1": Content("T")}}, ["catalogue", "'c'", "'C-1'"]),
        ([LinkShare("cy", "a.example", START)], {}, ["links", "'a.example'"]),
        ([Share("cy", "c", 46_082 * SECOND)], {"clock": "wall"}, ["1970", "implausible"]),
        ([Share("cy", "c", START + 330_000 * DAY)], {"clock": "wall"}, ["2928", "implausible"]),
        ([Share("cy", "c", START), Share("ben", "c", START + 31 * DAY)], {}, ["31 days", "--claim-ttl"]),
        ([b'{"user": "cy", "claim": "c", "when": 1}'], {}, ["Skipped line 1", "'when'", "--field time="]),
    ],
)
def test_inputs_that_do_not_meet_get_one_warning(caplog, events, options, phrases):
    run(events, **options)
    [warning] = caplog.messages
    assert [phrase for phrase in phrases if phrase not in warning] == []


def test_a_stop_does_not_wait_for_the_registry():
    with local_registry() as registry:
        registry.failure = 500
        topology = Topology(
            input=io.BytesIO(b"\0\0\0\0\1{}"), output=io.BytesIO(), registry=Registry(registry.url)
        )
        host = Hosted(WORLD, topology)
        host.until(lambda: "Registry" in (host.health.why_unready() or ""))
        host.daemon.stop()
        with pytest.raises(RegistryDownError):
            host.join()


def test_on_the_wall_clock_a_line_needs_no_time():
    assert pairs(run([json.dumps({"user": "cy", "claim": "c"}).encode()], clock="wall")) == [("ben", "c")]
