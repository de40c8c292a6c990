import re
from dataclasses import replace

import pytest

from replay.compare import compare
from replay.recording import Recording
from replay.report.timeline import timeline
from replay.sources.scenarios import BURST
from scheduler.core.arrays import texts
from scheduler.core.events import Guard, Share, in_steps
from scheduler.core.settings import MaxRate, Settings
from scheduler.core.units import DAY, MINUTE
from tests.replay.report.pages import HOSTILE, SECTIONS, chain, report

SETTINGS = Settings(beta=0.5, horizon=3)
SMALL = replace(BURST, users=200, guarded=30, claims=12, ticks=60, probability=0.02)


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    recording, guarded = SMALL.simulate(1)
    recording = replace(recording, caveat="Only sharers were recorded.")
    return recording, guarded, *report(tmp_path_factory.mktemp("report"), recording, SETTINGS, guarded)


def test_every_section_is_drawn_with_the_comparisons_figures(simulated):
    _, _, page, comparison = simulated
    assert [section["id"] for section in page.all("section")] == SECTIONS
    assert not any(p.get("class") == "empty" for p in page.all("p"))
    for score in comparison.scores.values():
        assert f"<td>{score.peak_load:.2f}<" in page.source
        assert f"<td>{score.deliveries:,}<" in page.source
    assert f"down to {comparison.optimum:.2f}" in page.text
    assert "Only sharers were recorded." in page.text


def test_a_short_recording_is_not_held_against_the_model(simulated):
    assert "may have been still to come" in simulated[2].text
    assert "overstates" not in simulated[2].text


def test_the_page_loads_nothing_and_runs_nothing(simulated):
    page = simulated[2]
    assert not page.all("script")
    assert not any({"src", "href"} & attributes.keys() for _, attributes in page.elements)
    assert not re.search(r"url\(|@import", page.source)


def test_every_mark_lies_inside_its_chart(simulated):
    page = simulated[2]
    places = [float(dot[side][:-1]) for dot in page.all("circle") for side in ("cx", "cy")]
    places += [float(number) for path in page.all("path") for number in re.findall(r"[^MVHZ, ]+", path["d"])]
    assert len(places) > 1_000
    assert all(0 <= place <= 100 for place in places)


@pytest.mark.parametrize("max_rate", [None, MaxRate(3, 5 * MINUTE)], ids=["no cap", "a cap for all users"])
def test_the_timeline_has_the_peaks_that_the_judge_found(simulated, max_rate):
    recording, guarded, _, comparison = simulated
    if max_rate:
        comparison = compare(recording, replace(SETTINGS, max_rate=max_rate), guarded)
    drawn = timeline(comparison)
    place = comparison.truth.guarded.tolist().index(comparison.truth.names.number(drawn.user))
    assert len(drawn.exposures) == len(comparison.truth.exposures_of(drawn.user))
    for panel in drawn.panels:
        assert panel.note.startswith(f"peak {comparison.scores[panel.policy].peaks[place]:.1f},")


@pytest.mark.parametrize("hostile", HOSTILE, ids=range(len(HOSTILE)))
def test_ids_stay_text(tmp_path, hostile):
    tame, _ = report(tmp_path, chain("reader", ["claim"]), SETTINGS, texts(["reader"]))
    page, _ = report(tmp_path, chain(hostile, [hostile], name=hostile), SETTINGS, texts([hostile]))
    assert page.elements == tame.elements
    assert f"User {hostile} is" in page.text
    assert f"Claim {hostile}: 10 minutes ahead" in page.text


def test_control_characters_in_ids_are_spelled_out(tmp_path):
    page, _ = report(
        tmp_path, chain("a\u202eb\0", ["é\n"], name="bad\udcff"), SETTINGS, texts(["a\u202eb\0"])
    )
    assert r"User a\u202eb\x00 is" in page.text
    assert r"Claim é\n:" in page.text
    assert r"bad\udcff" in page.text


@pytest.mark.parametrize(
    ("claims", "guarded"),
    [([], None), (["x"], []), (["x"], ["source"]), (["x"], ["stranger"])],
    ids=["no events", "nobody guarded", "only the origin guarded", "only a stranger guarded"],
)
def test_with_no_exposure_it_says_so(tmp_path, claims, guarded):
    page, _ = report(
        tmp_path, chain("reader", claims), SETTINGS, guarded if guarded is None else texts(guarded)
    )
    assert "No guarded user was exposed" in page.text
    assert not re.search(r"\b(nan|inf|None)\b", page.source)
    assert not page.all("svg")


def test_with_no_foresight_or_fading_it_says_so(tmp_path):
    page, _ = report(tmp_path, chain("reader", ["x", "y"]), Settings(horizon=1, beta=1))
    for sentence in ("about the same as", "no advance warning", "none of it fades", "At a horizon of 1"):
        assert sentence in page.text


def test_years_of_events_are_cut_to_the_worst_burst(tmp_path):
    near = chain("reader", ["x", "y", "z"])
    recording = Recording(near.graph, [*near.events, *in_steps([Share("friend", "late", 2_000 * DAY)])])
    page, _ = report(tmp_path, recording, SETTINGS, texts(["reader"]))
    assert "exposed to 4 claims. The charts show the 2 hours around" in page.text
    assert "Claim x:" in page.text
    assert "Claim late:" not in page.text


def test_a_user_guarded_by_an_event_is_shown_only_from_then(tmp_path):
    events = [Share("friend", "x", MINUTE), Guard("reader", 30 * MINUTE)]
    recording = Recording(chain("reader", []).graph, list(in_steps(events)))
    page, _ = report(tmp_path, recording, SETTINGS, texts([]))
    assert "Claim x: at the exposure" in page.text
    assert "minutes ahead" not in page.text


def test_many_guarded_users_are_sampled_and_the_page_says_so(tmp_path):
    page, _ = report(tmp_path, SMALL.simulate(1).recording, SETTINGS, max_users=10)
    assert "200 guarded users" in page.text
    assert "use a random 10 guarded users" in page.text
