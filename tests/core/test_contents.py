"""Which words a delivery carries, and the claims that get none. Everyone follows `source`."""

import io
import json
from dataclasses import replace

import networkx as nx
import pytest

from scheduler import Content, InputError, Scheduler
from scheduler.core import event_time
from scheduler.core.contents import MAX_VERSIONS, Catalogue
from scheduler.core.events import Activity, Follow, Prebunk, Profile, Share, size_of
from scheduler.core.settings import Settings
from scheduler.formats.messages.codec import decode_event, encode_event
from scheduler.formats.state.checkpoints import ShardCheckpoint
from scheduler.formats.state.version3 import decode, encode
from scheduler.service.topology import Topology
from tests.core.worlds import START, TICK, World, chain, flat
from tests.service.hosting import Hosted

LANGUAGES = {"none": None, "de": "de", "at": "de-at", "pt": "pt-pt", "fr": "fr"}
WORLD = World(nx.compose_all(chain("source", user) for user in LANGUAGES), None, [], Settings("delayed"))
PROFILES = [Profile(user, START, language=tag) for user, tag in LANGUAGES.items() if tag]
SHARE = Share("source", "c", START + TICK)


def words(title, language=None, **more):
    return Content(title, language=language, **more)


LISTED = words("en", "en", harm=2, translations=(words("de", "DE"), words("br", "pt_BR")))


def run(engine, *events):
    return flat(event_time.run(engine, events))


def titles(deliveries):
    assert len(deliveries) == len(LANGUAGES)
    found = {each.user: each.content.title for each in deliveries}
    return " ".join(found[user] for user in LANGUAGES)


def stored(engine):
    return [encode(ShardCheckpoint(saved, {}, (), 0, 0)) for saved in engine.state.snapshot()]


def restored(state, catalogue, world=WORLD, **options):
    engine = world.engine(catalogue=catalogue, **options)
    assert not engine.state.restore(decode(data, 3).state for data in state)
    return engine


@pytest.mark.parametrize(
    ("default", "events", "expected"),
    [
        (None, [], "en de de br en"),
        ("pt", [], "br de de br br"),
        ("it", [], "en de de br en"),
        (None, [words("at", "de-AT")], "at de at br at"),
        ("en", [words("DE", "de")], "en DE DE br en"),
        (None, [words("DE", "de"), words("fr", "fr"), words("DE2", "De")], "DE2 DE2 DE2 br fr"),
        ("en", [words("fr", "fr"), words("all")], "all all all all all"),
        (None, [words("all"), words("fr", "fr")], "fr fr fr fr fr"),
        (
            None,
            [words("fr", "fr"), Content(harm=5), Content(language="de", appearances=("a",))],
            "fr de de br fr",
        ),
    ],
)
def test_each_user_gets_their_language_or_a_fallback_also_after_a_restart(default, events, expected):
    world = WORLD.with_settings(language=default)
    engine = world.engine(catalogue={"c": LISTED})
    run(engine, *PROFILES, *(Prebunk("c", content, START) for content in events))
    for each in (restored(stored(engine), {"c": LISTED}, world), engine):
        assert titles(run(each, SHARE)) == expected


def test_the_state_has_none_of_the_catalogues_words_so_a_correction_takes_effect():
    engine = WORLD.engine(catalogue={"c": words("misprint", "de")})
    run(engine, *PROFILES, Prebunk("c", words("fr", "fr"), START))
    state = stored(engine)
    assert b"misprint" not in b"".join(state)
    engine = restored(state, {"c": words("corrected", "de", appearances=("a",), harm=3)})
    assert engine.view.present_contents("c") == [words("fr", "fr"), words("corrected", "de")]
    assert titles(run(engine, SHARE)) == "fr corrected corrected fr fr"


def test_a_user_who_changes_language_gets_no_second_prebunk():
    engine = WORLD.engine(catalogue={"c": LISTED})
    run(engine, *PROFILES, SHARE)
    assert run(engine, Profile("fr", SHARE.time, language="de"), replace(SHARE, time=SHARE.time + TICK)) == []


def test_an_events_harm_overrides_the_catalogues_until_another_gives_one():
    engine = WORLD.engine(catalogue={"c": LISTED})
    assert (engine.view.harm("c"), engine.view.harm("other")) == (2, 1)
    run(engine, Prebunk("c", Content(harm=0.5), START), Prebunk("c", words("new"), START))
    assert restored(stored(engine), {"c": LISTED}).view.harm("c") == 0.5


def test_the_languages_of_one_claim_are_bounded_and_their_bytes_counted():
    engine = WORLD.engine()
    run(engine, *(Prebunk("c", words("T", f"x-{n:03}", verdict="V"), START) for n in range(MAX_VERSIONS + 1)))
    assert engine.view.present_contents("c")[-1].language == "x-001"
    assert size_of(engine.view.contents["c"]) == 7 * MAX_VERSIONS


@pytest.mark.parametrize("harm", [0, -1, "nan", "inf", "1,000", "high", True, [2], 10**400])
def test_a_harm_is_a_finite_number_above_zero(harm):
    with pytest.raises(InputError):
        decode_event(json.dumps({"type": "prebunk", "claim": "c", "time": 0, "harm": harm}).encode())
    with pytest.raises(InputError, match="harm"):
        Scheduler(nx.DiGraph([(1, 2)]), catalogue={"c": words("T", harm=harm)})


def test_the_daemon_delivers_the_verdict_but_no_harm_and_counts_fallbacks():
    events = [*PROFILES, Prebunk("c", words("EN", "en", verdict="False", harm=9), START), SHARE]
    lines = io.BytesIO(b"\n".join(map(encode_event, events)))
    topology = Topology(clock="event", input=lines, output=io.BytesIO())
    host = Hosted(WORLD, topology, None, {"c": LISTED})
    host.join()
    sent = {
        each["user"]: each["content"] for each in map(json.loads, topology.output.getvalue().splitlines())
    }
    assert sent["fr"] == {"title": "EN", "language": "en", "verdict": "False"}
    assert sent["at"] == {"title": "de", "language": "DE"}
    assert host.metric("language_fallbacks_total") == 3


def test_the_python_api_reads_languages_and_verdicts_from_files(tmp_path):
    (tmp_path / "users").write_text("user,locale\nana,de_AT\nben,\n")
    (tmp_path / "checks").write_text("claim,title,lang,verdict\nc,de,de,\nc,en,en,False\nt,T,en,Two owls\n")
    graph, files = nx.DiGraph([("ana", "cy"), ("ben", "cy")]), {"users": tmp_path / "users"}
    scheduler = Scheduler(
        graph, **files, catalogue=tmp_path / "checks", language="EN", verdicts={"Two owls": True}
    )
    assert scheduler.share("cy", "t", 0) == []
    assert [each.content for each in scheduler.share("cy", "c", 0)] == [
        words("de", "de"),
        words("en", "en", verdict="False"),
    ]


def test_a_claim_that_is_rated_true_at_a_restart_stops_until_the_catalogue_changes_back():
    world = World(chain("a", "b", "c", "d", p=0.9), None, [], Settings(horizon=3))
    engine, later = world.engine(), START + 2 * TICK
    owed = engine.apply(Activity.of([Share("a", "x", START)]))
    assert [each.user for each in owed] == ["b"]
    engine = restored(stored(engine), Catalogue(rated_true=["x"]), world)
    events = [Prebunk("x", words("T"), later), Follow("new", "a", later), Share("c", "x", later)]
    assert run(engine, *events) + flat(event_time.advance(engine, later + 1000 * TICK)) == []
    engine = restored(stored(engine), None, world.with_settings(policy="delayed"))
    assert [each.user for each in run(engine, Share("a", "x", later + 2000 * TICK))] == ["new"]


@pytest.mark.parametrize("fan_out_slice", [1, 100])
def test_deliveries_that_are_owed_are_recalled_if_their_claim_is_rated_true_at_a_restart(fan_out_slice):
    world = WORLD.with_limits(fan_out_slice=fan_out_slice)
    engine = world.engine(low_latency=True)
    owed = engine.apply(Activity.of([SHARE]))
    assert len(owed) + engine.deferred >= len(LANGUAGES)
    engine = restored(stored(engine), Catalogue(rated_true=["c"]), world, low_latency=True)
    assert not engine.recheck(owed, SHARE.time)
    engine = restored(stored(engine), None, world)
    assert len(run(engine, SHARE)) == len(LANGUAGES)
