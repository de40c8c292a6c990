import json
from pathlib import Path

import pytest

from scheduler.formats.files.events import write_events
from scheduler.formats.files.graphs import write_graph
from tests.replay.report.pages import Page
from tests.replay.trials import trial

EFFECT = ("effect", "--graph", "graph.csv", "--events", "events.jsonl")


@pytest.fixture(autouse=True)
def _files(cli):
    stream = trial(0, 0.5, users=3_000)
    write_graph(stream.graph, Path("graph.csv"))
    write_events(stream.events, Path("events.jsonl"))


def test_the_json_the_table_and_the_page_agree_and_name_the_limit(cli):
    found = json.loads(cli(*EFFECT, "--holdout", 0.3, "--json", "--report", "out/effect.html").out)
    ratio, (low, high) = found["relative_risk"], found["interval"]
    assert low < 0.5 < high < 1
    assert ratio == found["protected"]["rate"] / found["holdout"]["rate"]
    table, page = cli(*EFFECT, "--holdout", 0.3).out, Page(Path("out/effect.html").read_text())
    for text in (" ".join(table.split()), page.text):
        for words in (
            f"{ratio:.2f}",
            f"{low:.2f} to {high:.2f}",
            found["finding"],
            "protects their followers",
        ):
            assert words in text


@pytest.mark.parametrize("users", ["a-stranger", "0.1\n0.2\n0.3\n0.4\n0.5"])
def test_too_few_data_are_said_to_be(cli, users):
    Path("users.txt").write_text(users)
    flags = (*EFFECT, "--holdout", 0.3, "--users", "users.txt", "--within", "1d")
    assert json.loads(cli(*flags, "--json", "--report", "effect.html").out)["too_few"]
    assert "too few" in cli(*flags).out
    assert "too few" in Page(Path("effect.html").read_text()).text


def test_an_empty_recording_is_too_few(cli):
    Path("events.jsonl").write_text("")
    found = json.loads(cli(*EFFECT, "--holdout", 0.3, "--json").out)
    assert (found["relative_risk"], found["interval"], found["too_few"]) == (None, None, True)


@pytest.mark.parametrize("flags", [(), ("--holdout", 0), ("--holdout", 10)])
def test_it_needs_a_holdout_between_none_and_all(cli, flags):
    status, _, error = cli(*EFFECT, *flags)
    assert (status, "--holdout" in error) == (2, True)
