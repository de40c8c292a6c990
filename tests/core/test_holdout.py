"""The holdout's hash, and that its users get nothing while everyone else gets what they would have."""

import networkx as nx
import numpy as np
import pytest

from replay.run import replay
from replay.scoring import Truth, score
from scheduler import InputError, Scheduler
from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.events import in_steps
from scheduler.core.network.holdout import held_out, is_held_out
from scheduler.core.network.live_graph import shard_of
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.core.units import MINUTE
from tests.core.worlds import flat, random_world
from tests.replay.streams import random_stream


@pytest.mark.parametrize(
    ("user", "digest"), [("ana", 0x8421227E), ("\N{CYRILLIC SMALL LETTER YA}", 0xF54CF621)]
)
def test_the_hash_is_the_documented_one(user, digest):
    """The numbers are from `printf holdout:ana | sha256sum`."""
    assert [is_held_out(user, (digest + more) / 2**32) for more in (0, 1)] == [False, True]


@pytest.mark.parametrize("shards", [2, 10])
def test_each_shard_has_its_part_of_the_holdout(shards):
    users = texts(map(str, range(50_000)))
    shard = shard_of(users, shards)
    assert np.bincount(shard, held_out(users, 0.2)) / np.bincount(shard) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("policy", POLICIES)
def test_the_holdout_gets_nothing_and_nobody_else_notices_on_any_shard(policy):
    def brief(deliveries):
        return sorted((d.time, d.user, d.claim, d.reason) for d in deliveries)

    withheld = 0
    for seed in range(1, 12, 2):
        world = random_world(seed, policy=policy)
        usual, trial = brief(world.deliveries()), world.with_settings(holdout=0.5)
        kept = [delivery for delivery in usual if not is_held_out(delivery[1], 0.5)]
        assert brief(d for index in (0, 1) for d in trial.deliveries(shard=(index, 2))) == kept
        withheld += len(usual) - len(kept)
    assert withheld > 100


def test_a_holdout_that_starts_at_a_restart_gets_nothing_from_then_on():
    world = random_world(3, policy="leveled", claim_ttl=10_000 * MINUTE)
    first, half = world.engine(), len(world.events) // 2
    before = flat(event_time.feed(first, world.events[:half]))
    second = world.with_settings(holdout=0.5).engine()
    after = [
        *second.state.restore([first.state.checkpoint(begin_snapshot=True)]),
        *flat(event_time.run(second, in_steps(world.events[half:]))),
    ]
    assert {is_held_out(delivery.user, 0.5) for delivery in before} == {True, False}
    assert {is_held_out(delivery.user, 0.5) for delivery in after} == {False}


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_replay_does_not_count_the_holdout_as_missed(seed):
    stream, guarded = random_stream(seed, MINUTE)
    trial = Settings("leveled", holdout=0.5)
    truth = Truth(stream, trial, guarded)
    assert score(truth, trial, replay(stream, trial, guarded)).violations.total == 0
    assert score(truth, trial, replay(stream, Settings("leveled"), guarded)).violations.stray > 0


def test_it_is_an_argument_of_the_python_api():
    fans = [f"fan{number}" for number in range(20)]
    scheduler = Scheduler(nx.DiGraph((fan, "star") for fan in fans), holdout=0.5)
    served = {delivery.user for delivery in scheduler.share("star", "x", 1_800_000_000)}
    assert served == {fan for fan in fans if not is_held_out(fan, 0.5)} != set(fans)
    with pytest.raises(InputError, match="holdout must be a part"):
        Scheduler(nx.DiGraph(), holdout=10)
