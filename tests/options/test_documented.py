"""The reference pages against the code."""

import re
from dataclasses import fields
from pathlib import Path

import scheduler.cli
from scheduler.core.model import DEFAULT_MODEL, Model
from scheduler.formats.files.models import read_model
from scheduler.options import Options, SchedulingOptions
from scheduler.options.sources import Sources

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "configuration.md").read_text()
#: By flag or variable, the default that the page gives.
DOCUMENTED = {
    name: default.strip(" `") or None
    for names, default in re.findall(r"(?m)^\| (`(?:--|PREBUNK_)[^|]*)\|([^|]*)\|", PAGE)
    for name in re.findall(r"`(.*?)`", names)
}
DECLARED = [
    (item.flag or item.variable, item.default)
    for group in Options.groups()
    if group.__module__.startswith(f"{scheduler.__name__}.")
    and not group.__module__.startswith(("scheduler.bluesky.", "scheduler.match."))  # They have own pages.
    for item in group.declared()
]


def test_the_page_has_every_option_of_the_daemon_and_no_other():
    assert DOCUMENTED.keys() == {name for name, _ in DECLARED}


def test_the_page_gives_the_real_defaults():
    assert set(DOCUMENTED.items()) - set(DECLARED) == set()


def test_the_example_file_is_accepted(tmp_path):
    (tmp_path / "a.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    assert Sources({}, {}, tmp_path / "a.toml").load(SchedulingOptions).policy == "leveled"


def test_the_model_page_has_every_key_of_a_model():
    first_column = "".join(re.findall(r"(?m)^\|[^|]*", (DOCS / "model.md").read_text()))
    assert set(re.findall(r"`(\w+)`", first_column)) == {"version", *(field.name for field in fields(Model))}


def test_the_model_page_shows_the_default_model(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (DOCS / "model.md").read_text(), re.DOTALL)[1]
    (tmp_path / "model.toml").write_text(example)
    assert read_model(tmp_path / "model.toml") == DEFAULT_MODEL
