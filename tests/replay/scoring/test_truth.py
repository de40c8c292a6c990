import networkx as nx
import pytest

from replay.scoring import NOT_EVER, Truth
from scheduler.core.arrays import texts
from scheduler.core.events import Follow, Guard, Retract, Share, Unfollow, Unguard, unbatched
from scheduler.core.settings import Settings
from tests.replay.streams import random_stream, recording


def stepwise(source, guarded, ttl, horizon):
    """The definitions, applied after every event: each exposure's (user, claim, in reach, time)."""
    ids = source.graph.ids.to_pylist()
    follows = nx.DiGraph()
    follows.add_nodes_from("abcdefghij")
    follows.add_edges_from(
        (ids[a], ids[b]) for a, b in zip(source.graph.followers, source.graph.followees(), strict=True)
    )
    guarded = set(follows if guarded is None else guarded.to_pylist())
    active, retracted, found = {}, set(), []
    for event in unbatched(source.events):
        active = {claim: life for claim, life in active.items() if event.time - life["last"] <= ttl}
        match event:
            case Share(user, claim, time) if claim not in retracted:
                life = active.setdefault(claim, {"sharers": set(), "reach": {}, "exposed": set()})
                life["last"] = time
                life["sharers"].add(user)
            case Follow(user, followee):
                follows.add_edge(user, followee)
            case Unfollow(user, followee):
                follows.remove_edges_from([(user, followee)])
            case Guard(user):
                guarded.add(user)
            case Unguard(user):
                guarded.discard(user)
            case Retract(claim):
                retracted.add(claim)
                active.pop(claim, None)
        for user in guarded:
            upstream = nx.single_source_shortest_path_length(follows, user, horizon)
            for claim, life in active.items():
                hops = {upstream[sharer] for sharer in life["sharers"] if sharer in upstream}
                if hops and 0 not in hops and user not in life["exposed"]:
                    since = life["reach"].setdefault(user, event.time)
                    if 1 in hops:
                        life["exposed"].add(user)
                        found.append((user, claim, since, event.time))
    return sorted(found)


@pytest.mark.parametrize("seed", range(60))
def test_exposures_and_reach_equal_a_stepwise_reading_of_the_definitions(seed):
    source, guarded = random_stream(seed)
    ttl, horizon = (16, 40, 1000)[seed // 20], 1 + seed % 5 % 3
    truth = Truth(source, Settings(claim_ttl=ttl), guarded)
    rows = truth.exposed != NOT_EVER
    found = zip(
        truth.names.texts(truth.users[rows]).to_pylist(),
        [truth.lives[life].claim for life in truth.life_numbers[rows]],
        truth.in_reach(horizon).tolist(),
        truth.exposed[rows].tolist(),
        strict=True,
    )
    assert sorted(found) == stepwise(source, guarded, ttl, horizon) != []


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        pytest.param([Share("b", "x", 0), Share("b", "x", 10)], [0], id="kept for exactly the TTL"),
        pytest.param([Share("b", "x", 0), Share("b", "x", 11)], [0, 11], id="forgotten after it"),
        pytest.param([Share("b", "x", t) for t in (0, 8, 16)], [0], id="a repeated share renews it"),
        pytest.param([Share("a", "x", 0), Share("b", "x", 0)], [], id="at a tie the lower id shares first"),
        pytest.param([Share("z", "x", 0), Follow("a", "z", 10)], [10], id="following a sharer"),
        pytest.param([Share("z", "x", 0), Follow("a", "z", 11)], [], id="following too late"),
        pytest.param([Unfollow("a", "b", 0), Share("b", "x", 1)], [], id="unfollowed"),
        pytest.param([Unguard("a", 0), Share("b", "x", 1), Guard("a", 5)], [5], id="guarded afterwards"),
        pytest.param([Retract("x", 0), Share("b", "x", 50)], [], id="retracted for good"),
    ],
)
def test_when_a_follower_is_exposed(events, expected):
    truth = Truth(recording("ab", events), Settings(claim_ttl=10))
    assert truth.exposures_of("a") == [(time, "x") for time in expected]


def test_everyone_includes_sharers_who_are_not_in_the_graph():
    source = recording("ab", [Share("z", "x", 0)])
    assert len(Truth(source, Settings()).guarded) == 3
    assert len(Truth(source, Settings(), texts(["a", "y", "a"])).guarded) == 2
