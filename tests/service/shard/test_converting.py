"""What a first start does with copied checkpoints, without a broker."""

from itertools import chain

import networkx as nx
import pytest

from scheduler.core import event_time
from scheduler.core.engine import Engine
from scheduler.core.events import Content, Guard, Prebunk, Retract, Share, Unguard, in_steps
from scheduler.core.settings import Settings
from scheduler.core.units import MINUTE, NEVER, SECOND
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.pieces import Identity, Origin
from scheduler.service.shard.converting import converted
from tests.core.worlds import START, graph_of

GRAPH = graph_of(nx.DiGraph([("fan", "star"), ("leaver", "star")]))


def snapshot_after(*events):
    engine = Engine(GRAPH, Settings())
    list(event_time.feed(engine, in_steps(events)))
    return list(engine.state.snapshot())


@pytest.mark.parametrize("tick", [SECOND, 7 * SECOND, 61 * SECOND, 60 * MINUTE])
def test_no_share_falls_after_the_tick_that_the_next_event_would(tick):
    start = START // MINUTE * MINUTE
    (saved,) = snapshot_after(Share("fan", "x", start + SECOND), Share("star", "x", start + 65 * SECOND))
    origin = Origin(MINUTE, "event", False, "shares", "", 0)
    group = Identity(1, tick, "event", "shares")
    state = converted(ShardCheckpoint(saved, {}, [], 0), origin, group, "").state
    assert state.closed_tick == (start + MINUTE) // tick
    next_tick = Settings(tick=tick).tick_of
    assert sorted(state.share_ticks) == [next_tick(start + MINUTE), next_tick(start + 65 * SECOND)]
    assert (state.graph_change_tick, state.claims[0].base) == (NEVER, NEVER)


def test_a_part_that_missed_an_opt_out_and_a_retraction_undoes_neither():
    shared = Guard("leaver", START), Prebunk("wrong", Content(title="Words"), START + 1)
    ahead = snapshot_after(*shared, Unguard("leaver", START + 2), Retract("wrong", START + 3))
    engine = Engine(GRAPH, Settings())
    engine.state.restore(chain(ahead, snapshot_after(*shared)))
    shares = in_steps([Share("star", claim, START + 4) for claim in ("new", "wrong")])
    assert [(each.user, each.claim) for each in chain(*event_time.feed(engine, shares))] == [("fan", "new")]
