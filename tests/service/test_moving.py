"""`export` and `import`, on a real broker."""

import json
from contextlib import closing
from dataclasses import replace
from itertools import count

import networkx as nx
import pytest
from kafka import TopicPartition

from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.events import Erase, Follow, Guard, Pause, Resume, Retract, Share, Unfollow, Unguard
from scheduler.core.network.live_graph import shard_of
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.state.export_file import ExportWriter
from scheduler.service import staging
from scheduler.service.exporting import export_group
from scheduler.service.group_state import find_topic, prepare
from scheduler.service.importing import import_group
from scheduler.service.reshard import reshard
from scheduler.transport.kafka.checkpoint_log import IncompleteError
from scheduler.transport.kafka.cluster import ensure_topic
from tests.core.worlds import START, TICK, World
from tests.raw_kafka import raw_admin, raw_producer
from tests.service import test_upgrade
from tests.service.check.on_kafka import checked
from tests.service.hosting import (
    Hosted,
    await_output,
    difference,
    hosted,
    output_of,
    pairs,
    produce,
    publish,
    replayed,
    stop_while_owing,
    wired,
)
from tests.service.operating import command
from tests.service.stored import stored_progress
from tests.service.test_reshard import Crash, finish, serve, split
from tests.service.traffic import busy_world

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

FANS = [f"fan {number}" for number in range(12)]
DELAYED = Settings(policy="delayed")


def fans_of_a_star(events=(), settings=DELAYED):
    return World(nx.DiGraph((fan, "star") for fan in FANS), None, list(events), settings)


def exported(topology, folder, max_wait=MINUTE):
    export_group(topology.cluster, topology.group, path := folder / f"{topology.group}.state", max_wait)
    return path


def imported(path, topology, tick=None, **changes):
    """The new group. Its name is the old one's with a letter more."""
    new = replace(topology, group=f"{topology.group}x", **changes)
    import_group(new.cluster, new.group, path, changes | ({"tick": tick} if tick else {}))
    return new


def moved(topology, folder, **changes):
    return imported(exported(topology, folder), topology, **changes)


def test_a_move_to_other_shards_equals_the_replay_though_the_old_ones_stopped_at_different_points(
    kafka, unique, tmp_path, caplog
):
    world, topology = busy_world(21, steps=150), wired(kafka.address, unique, shards=2)
    first, second, third = split(world.events, 3)
    publish(topology, first, end=False)
    serve(world, topology, len(first))
    publish(topology, second, end=False)
    serve(world, topology, len(second), only=[0])
    topology = moved(topology, tmp_path, shards=3)
    assert "Shard 1 is about" in caplog.text
    # A group that has never started can be resharded and exported again.
    reshard(topology.cluster, topology.group, 2)
    topology = moved(replace(topology, shards=2), tmp_path, shards=1)
    publish(topology, third)
    finish(world, topology, replayed(world))


@pytest.mark.usefixtures("client")
def test_a_running_group_moves_to_another_tick_shard_count_clock_and_topic(kafka, unique, tmp_path, caplog):
    """The stream is far older than the claims' TTL, which on the wall clock must not let a prebunk repeat."""
    before = [
        *(Unguard(FANS[0], START + 1), Erase(FANS[1], START + 2), Unfollow(FANS[2], "star", START + 3)),
        *(Follow("newcomer", "star", START + 4), Guard(FANS[3], START + 5, "Asia/Tokyo")),
        *(Share("star", "old", START + HOUR), Retract("false alarm", START + HOUR + 1)),
        *(Pause("paused", START + 2 * HOUR), Share("star", "paused", START + 2 * HOUR + 1)),
        Unfollow(FANS[4], "star", START + 3 * HOUR),
    ]
    world, old = fans_of_a_star(), wired(kafka.address, unique, shards=2)
    with hosted(world, old) as host:
        host.until(lambda: host.metric("shard_owned") == 2)
        # A new group has no state to export until its first commit.
        host.until(lambda: all(stored_progress(old, world.settings, shard) for shard in range(2)))
        publish(old, before, end=False)
        path = exported(old, tmp_path)
    assert path.stat().st_mode & 0o777 == 0o600

    new = imported(path, old, tick=7 * SECOND, shards=3, clock="wall", input_topic=f"{unique}.in2")
    ensure_topic(new.cluster, new.input_topic, 1)
    at = START + DAY
    after = [Guard(FANS[0], START), Guard(FANS[1], START), Resume("paused", at)]
    after += [Share("star", claim, at) for claim in ("old", "false alarm", "new")]
    produce(new, [(0, event) for event in after])
    audience = [*FANS[3:], "newcomer"]
    expected = [(user, claim) for user in audience for claim in ("old", "paused", "new")]
    expected.remove((FANS[4], "new"))
    with hosted(replace(world, settings=replace(DELAYED, tick=7 * SECOND)), new) as host:
        await_output(host, new, len(expected))
        host.until(lambda: host.metric("events_total") == 3 * len(after))
    assert difference(expected, pairs(output_of(new))) == ([], [])
    assert not [
        record for record in caplog.records if "INPUT" in record.message or "behind" in record.message
    ]


@pytest.mark.parametrize("tick", [TICK // 7, 3 * TICK])
def test_scheduling_goes_on_under_another_tick_and_repeats_nothing(kafka, unique, tmp_path, tick):
    world, topology = busy_world(22, steps=150, claim_ttl=DAY), wired(kafka.address, unique)
    first, second = split(world.events, 2)
    publish(topology, first, end=False)
    serve(world, topology, len(first))
    sent, topology = len(output_of(topology)), moved(topology, tmp_path, tick=tick)
    publish(topology, second)
    exposures = set(pairs(replayed(replace(world, settings=replace(world.settings, policy="delayed")))))
    with hosted(replace(world, settings=replace(world.settings, tick=tick)), topology) as host:
        host.until(lambda: exposures <= set(pairs(output_of(topology))))
    output = output_of(topology)
    assert len(set(pairs(output))) == len(output)
    assert b"scheduled" in b"".join(output[sent:])


def test_with_another_topic_a_shard_that_was_behind_gets_what_the_furthest_had_read(kafka, unique, tmp_path):
    world, old = fans_of_a_star(), wired(kafka.address, unique, shards=2)
    leaver, unfollower, *_ = (fan for fan, shard in zip(FANS, shard_of(texts(FANS), 2), strict=True) if shard)
    first = [Guard(leaver, START), Pause("both", START + 1), Share("star", "both", START + 2)]
    publish(old, first, end=False)
    serve(world, old, len(first))
    second = [Resume("both", START + 3), Unguard(leaver, START + 4), Retract("wrong", START + 5)]
    second += [Follow("newcomer", "star", START + 6), Share("star", "one", START + 7)]
    second += [Unfollow(unfollower, "star", START + 8)]
    publish(old, second, end=False)
    serve(world, old, len(second), only=[0])

    new = moved(old, tmp_path, input_topic=f"{unique}.in2")
    ensure_topic(new.cluster, new.input_topic, 1)
    publish(new, [Share("star", claim, START + 9) for claim in ("one", "two", "wrong")])
    audience = {*FANS, "newcomer"} - {leaver, unfollower}
    expected = [(user, claim) for user in audience for claim in ("both", "one", "two")]
    with hosted(world, new) as host:
        host.until(lambda: host.metric("events_total") == 6)
    assert difference(expected, pairs(output_of(new))) == ([], [])


def test_a_topic_of_the_same_name_on_another_cluster_is_read_from_its_start(stopped, tmp_path, caplog):
    world, old = stopped
    path, new = exported(old, tmp_path), replace(old, group=f"{old.group}x")
    with old.cluster.client.admin() as admin:
        admin.delete_topic(old.input_topic)
    assert "from the start" in import_group(new.cluster, new.group, path, {})
    ensure_topic(new.cluster, new.input_topic, 1)
    world.events.append(Share("star", "y", START + 2))
    publish(new, world.events[-1:])
    assert "INPUT" not in checked(new, tmp_path, "--clock=event")
    finish(world, new, replayed(world))
    assert "INPUT" not in caplog.text


def test_deliveries_that_were_owed_are_sent_by_the_new_group(kafka, unique, tmp_path):
    follows = nx.DiGraph([(f"fan {number}", "star") for number in range(12_000)])
    world = World(follows, None, [Share("star", "x", START)], DELAYED)
    topology = wired(kafka.address, unique, clock="wall")
    publish(topology, world.events)
    assert stop_while_owing(world, topology).metric("deliveries_total") < 12_000
    finish(world, moved(topology, tmp_path, shards=2, clock="event"), replayed(world))


@pytest.mark.parametrize("version", [1, 2])
def test_state_in_an_earlier_format_is_exported_as_it_is(kafka, unique, tmp_path, version):
    world, topology, before = test_upgrade.left_by_the_release(kafka, unique, "event", version)
    new = moved(topology, tmp_path, output_topic=topology.output_topic)
    test_upgrade.finish(world, new, before)


@pytest.fixture
def stopped(kafka, unique):
    """A group that has sent one claim to all fans but one, who has opted out."""
    events = [Unguard(FANS[0], START), Share("star", "x", START + 1)]
    world, topology = fans_of_a_star(events), wired(kafka.address, unique)
    publish(topology, events, end=False)
    serve(world, topology, len(events))
    return world, topology


def test_an_import_can_be_run_again_after_a_crash_at_any_step(stopped, tmp_path, monkeypatch):
    world, old = stopped
    path, new = exported(old, tmp_path), replace(old, group=f"{old.group}x")
    with old.cluster.client.admin() as admin, closing(old.cluster.client.producer()) as producer:
        created, deleted, written = (
            (staging, "ensure_topic"),
            (type(admin), "delete_topic"),
            (type(producer), "confirm"),
        )

    for (owner, name), call in ((created, 1), (written, 1), (written, 2), (deleted, 1), (created, 1)):
        step, calls = getattr(owner, name), count(1)

        def doomed(*arguments, step=step, calls=calls, call=call):
            result = step(*arguments)
            if next(calls) == call:
                raise Crash
            return result

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, doomed)
            with pytest.raises(Crash):
                imported(path, old)
        with pytest.raises(InputError, match="import or reshard again"):
            Hosted(world, new).join()
    imported(path, old, shards=2)
    imported(path, old)

    world.events.append(Share("star", "y", START + 2))
    publish(new, world.events[-1:])
    finish(world, new, replayed(world))
    with pytest.raises(InputError, match="has state already"):
        imported(path, old)


def test_the_commands_refuse_a_damaged_file_and_a_group_with_state_or_without(stopped, tmp_path, monkeypatch):
    _, old = stopped
    brokers, path = ("--bootstrap-servers", old.cluster.bootstrap_servers), tmp_path / "backup.gz"
    new = (*brokers, "--group", f"{old.group}x")
    status, _, errors = command("export", *new, "--out", path)
    assert (status, "has no state" in errors, path.exists()) == (2, True, False)

    # The first attempt meets what a reader does when compaction overtakes it.
    add, calls = ExportWriter.add, count()
    monkeypatch.setattr(ExportWriter, "add", lambda *given: add(*given) if next(calls) else overtaken())
    assert command("export", *brokers, "--group", old.group, "--out", path)[0] == 0
    assert list(tmp_path.iterdir()) == [path]

    (cut := tmp_path / "cut").write_bytes(path.read_bytes()[:-1])
    status, _, errors = command("import", cut, *new)
    assert (status, f"{cut}: cannot be imported: it is cut short or damaged" in errors) == (2, True)
    assert not any(find_topic(old.cluster, f"{old.group}x.{each}") for each in ("state", "resharding"))

    reshard(old.cluster, old.group, 2)
    status, _, errors = command("import", path, *brokers, "--group", old.group)
    assert (status, "has state already" in errors) == (2, True)
    status, output, _ = command("import", path, *new, "--tick", "5m")
    assert (status, "on from where the old group stopped" in output) == (0, True)
    assert f"--shards 1 --tick 5m --clock event --input-topic {old.input_topic}" in output


def overtaken():
    raise IncompleteError("part of the state has been deleted")


def test_markers_at_the_end_of_the_input_are_not_taken_for_a_backlog(stopped, tmp_path, caplog):
    _, topology = stopped
    with closing(raw_producer(topology.cluster, transactional_id=f"{topology.group}-writer")) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(topology.input_topic, b"never committed").get()
        producer.abort_transaction()
    exported(topology, tmp_path)
    assert "behind" not in caplog.text


def test_a_shadow_group_never_goes_live_and_its_export_has_choices_but_nothing_as_sent(
    kafka, unique, tmp_path
):
    events = [Unguard(FANS[0], START), Share("star", "x", START + 1), Share(FANS[1], "x", START + 2)]
    world = fans_of_a_star(events, replace(DELAYED, daily_cap=1))
    shadow = wired(kafka.address, unique, shadow=True)
    publish(shadow, events, end=False)
    serve(world, shadow, len(events))
    assert [json.loads(value)["shadow"] for value in output_of(shadow)] == [True] * 11
    with pytest.raises(InputError, match="can never go live"):
        prepare(shadow.cluster, replace(shadow, shadow=False), world.settings)

    path = exported(shadow, tmp_path)
    with pytest.raises(InputError, match="another --output-topic"):
        imported(path, shadow, shadow=False)
    live = imported(path, shadow, shadow=False, output_topic=f"{unique}.live")
    with pytest.raises(InputError, match="is live"):
        prepare(live.cluster, replace(live, shadow=True), world.settings)
    with hosted(world, live) as host:
        await_output(host, live, 10)
    output = output_of(live)
    assert difference([(fan, "x") for fan in FANS[2:]], pairs(output)) == ([], [])
    assert not [value for value in output if b"shadow" in value or b"interrupt" in value]


def test_lost_state_and_another_output_are_warned_of_in_check_and_in_the_log(stopped, tmp_path, caplog):
    world, topology = stopped
    assert "MISSING" not in checked(topology, tmp_path, "--clock=event")
    elsewhere = replace(topology, output_topic=f"{topology.group}.other")
    assert "OUTPUT CHANGED" in checked(elsewhere, tmp_path, "--clock=event")
    prepare(topology.cluster, elsewhere, world.settings)
    assert "OUTPUT CHANGED" in caplog.text

    with topology.cluster.client.admin() as admin:
        admin.delete_topic(topology.state_topic)
    assert "MISSING" not in checked(elsewhere, tmp_path)
    assert "OPT-OUTS MAY BE MISSING" in checked(topology, tmp_path)
    prepare(topology.cluster, topology, world.settings)
    assert "has had deliveries" in caplog.text
    with raw_admin(topology.cluster) as admin:
        admin.delete_records({TopicPartition(topology.input_topic, 0): 1})
    assert "the beginning of" in checked(elsewhere, tmp_path)
