"""Who is guarded, and which follows are kept and told."""

import random

import networkx as nx
import pytest

from scheduler.bluesky.names import FOLLOW, LIKE
from tests.bluesky import wire
from tests.bluesky.reading import Reading
from tests.bluesky.running import stored_bytes
from tests.bluesky.wire import account, delete, did, follow, like


def test_only_a_like_of_our_feed_guards_and_only_its_deletion_unguards(store):
    reading = Reading(store)
    assert reading.commit("ben", like(subject=wire.FEED + "-2"), wire.post("1", text=wire.FEED)) == []
    assert reading.commit("ana", like("1")) == ["guard ana"]
    assert reading.commit("ana", delete(LIKE, "2")) + reading.commit("ben", delete(LIKE, "1")) == []
    assert reading.commit("ana", delete(LIKE, "1")) == ["unguard ana"]


def test_a_like_or_follow_that_replaces_its_twin_changes_nothing(store):
    reading = Reading(store)
    reading.commit("ana", like("1"), follow("ben", "1"))
    assert reading.commit("ana", delete(LIKE, "1"), like("2"), delete(FOLLOW, "1"), follow("ben", "2")) == []
    assert reading.commit("ana", delete(FOLLOW, "2"), delete(LIKE, "2")) == [
        "unfollow ana ben",
        "unguard ana",
    ]


def test_a_like_that_is_rewritten_to_another_subject_is_taken_back(store):
    reading = Reading(store)
    reading.commit("ana", like("1"))
    assert reading.commit("ana", ("update", *like("1", wire.uri("ben", "1"))[1:])) == ["unguard ana"]


@pytest.mark.parametrize(
    ("leaving", "erasure"),
    [(wire.commit(9, "ana", delete(LIKE, "like")), []), (account(9, "ana", "deleted"), ["erase ana"])],
)
def test_whoever_leaves_is_erased_from_the_files(store, leaving, erasure):
    reading = Reading(store, keep_shares=True)
    reading.commit("ana", like(), follow("ben"), wire.post("1", wire.MASTS))
    reading.commit("ben", follow("cal"))
    store.execute("INSERT INTO deliveries (user, claim) VALUES (?, 'lemons')", (did("ana"),))
    assert b"did:plc:ana" in stored_bytes(store.path)
    assert reading.take(leaving) == ["unguard ana", "unfollow ana ben", "unfollow ben cal", *erasure]
    store.scrub()
    assert b"did:plc" not in stored_bytes(store.path)


@pytest.mark.parametrize("status", ["deactivated", "suspended", "takendown"])
def test_an_account_that_may_come_back_keeps_its_place(store, status):
    reading = Reading(store)
    reading.commit("ana", like())
    assert reading.take(account(2, "ana", status), account(3, "ana")) == []
    assert store.is_guarded(did("ana"))


@pytest.mark.parametrize("seed", range(12))
def test_the_daemon_is_told_exactly_the_follows_within_the_horizon(store, seed):
    """Against a plain search of the whole graph, after each of many random changes."""
    chance, names = random.Random(seed), "abcdefghi"
    horizon = 1 + seed % 4
    reading, likers, records, told = Reading(store, horizon), set(), {}, set()

    def hear(events):
        for kind, *subject in map(str.split, events):
            if kind == "erase":
                assert not any(subject[0] in each for each in told)
            elif kind.startswith("un"):
                told.remove(tuple(subject))
            else:
                assert tuple(subject) not in told
                told.add(tuple(subject))

    for _ in range(150):
        user, key, roll = chance.choice(names), chance.choice("12"), chance.random()
        if roll < 0.55:
            records[user, key] = chance.choice(names)
            hear(reading.commit(user, follow(records[user, key], key)))
        elif roll < 0.7:
            records.pop((user, key), None)
            hear(reading.commit(user, delete(FOLLOW, key)))
        elif roll < 0.78:
            likers.add(user)
            hear(reading.commit(user, like()))
        elif roll < 0.94:
            likers.discard(user)
            hear(reading.commit(user, delete(LIKE, "like")))
        elif roll < 0.97:
            likers.discard(user)
            records = {at: followee for at, followee in records.items() if user not in (at[0], followee)}
            hear(reading.take(account(1, user, "deleted")))
        else:
            horizon = chance.randint(1, 4)
            reading = Reading(store, horizon)
        # The crawler's part: whoever has come within the horizon has their earlier follows fetched.
        while waiting := store.value("SELECT user FROM accounts WHERE due IS NOT NULL"):
            store.execute("UPDATE accounts SET due = NULL WHERE user = ?", (waiting,))
            for (owner, key), followee in records.items():
                if did(owner) == waiting:
                    reading.graph.follow(waiting, key, did(followee), 0)
        hear(reading.sent())

        graph = nx.DiGraph((owner, followee) for (owner, _), followee in records.items() if owner != followee)
        graph.add_edges_from(("feed", liker) for liker in likers)
        graph.add_node("feed")
        hops = nx.single_source_shortest_path_length(graph, "feed", horizon)
        del hops["feed"]
        assert told == {(liker,) for liker in likers} | {edge for edge in graph.edges if edge[0] in hops}
        assert dict(store.execute("SELECT user, hops + 1 FROM accounts")) == {did(n): hops[n] for n in hops}
