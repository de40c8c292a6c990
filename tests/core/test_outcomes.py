"""What the engine notes of its scheduled prebunks, beside what `delayed` sends on the same events."""

import random

import numpy as np
import pytest

from scheduler.core import event_time
from scheduler.core.deliveries import Reason
from scheduler.core.events import Share, in_steps
from scheduler.core.settings import Settings
from tests.core.worlds import START, TICK, World, chain, flat, random_world


@pytest.mark.parametrize("policy", ["equidistant", "leveled"])
def test_a_prebunk_counts_as_followed_by_an_exposure_if_delayed_would_have_sent_it(policy):
    totals = np.zeros(2, int)
    for seed in range(10):
        world = random_world(seed, policy=policy)
        engine = world.engine(outcomes=True)
        sent = {
            d.id: d.time for d in flat(event_time.run(engine, world.events)) if d.reason is Reason.SCHEDULED
        }
        exposures = world.with_settings(policy="delayed").deliveries()
        leads = [d.time - sent[d.id] for d in exposures if d.id in sent]
        assert sorted(np.repeat(*engine.view.outcomes.take_leads())) == sorted(leads), seed
        flat(
            event_time.run(engine, [Share("nobody", "the end", engine.clock + world.settings.claim_ttl + 1)])
        )
        late = engine.view.outcomes.exposed + engine.view.outcomes.unexposed - len(sent)
        assert engine.view.outcomes.exposed == len(leads), seed
        assert late == len(after_the_last_event(world)), seed
        totals += engine.view.outcomes.exposed, engine.view.outcomes.unexposed
    assert totals.min() > 100


def after_the_last_event(world):
    engine = world.engine()
    flat(event_time.run(engine, world.events))
    return flat(event_time.advance(engine, engine.clock + world.settings.claim_ttl))


def test_the_counts_go_on_after_a_restart():
    for seed in range(0, 12, 2):
        world = random_world(seed)
        whole, before, after = (world.engine(outcomes=True) for _ in range(3))
        cut = random.Random(seed).randrange(len(world.events))
        flat(event_time.run(whole, world.events))
        flat(event_time.feed(before, world.events[:cut]))
        after.state.restore(before.state.snapshot())
        flat(event_time.run(after, in_steps(world.events[cut:])))
        for name in ("exposed", "unexposed"):
            counts = [getattr(engine.view.outcomes, name) for engine in (whole, before, after)]
            assert counts[0] == counts[1] + counts[2], seed


def test_a_sample_that_is_full_stays_bounded_and_stands_for_all():
    follows, fans = chain("a", "b", p=0.5), [f"u{number}" for number in range(4000)]
    follows.add_edges_from(((fan, "b") for fan in fans), p=0.5)
    engine = World(follows, fans, [], Settings()).with_limits(lead_time_sample=1000).engine(outcomes=True)
    flat(event_time.run(engine, [Share("a", "slow", START), Share("a", "fast", START + 9 * TICK)]))
    flat(event_time.run(engine, (Share("b", claim, START + 10 * TICK) for claim in ("slow", "fast"))))
    leads, weights = engine.view.outcomes.take_leads()
    assert 400 < len(leads) <= 1000
    assert engine.view.outcomes.exposed == 8000
    assert [weights[leads == ticks * TICK].sum() for ticks in (1, 10)] == pytest.approx([4000, 4000], rel=0.2)
