"""The reference pages against the code."""

import re
from dataclasses import fields
from pathlib import Path

import replay.cli
import scheduler.cli
from scheduler.core.model import Model
from scheduler.formats.messages.codec import decode_event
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
    if group.__module__.startswith((f"{scheduler.__name__}.", f"{replay.__name__}."))
    and not group.__module__.startswith("scheduler.bluesky.")  # The bridge has a page of its own.
    for item in group.declared()
]


def test_the_page_has_every_option_and_no_other():
    assert DOCUMENTED.keys() == {name for name, _ in DECLARED}


def test_the_page_gives_the_real_defaults():
    assert set(DOCUMENTED.items()) - set(DECLARED) == set()


def test_the_example_file_is_accepted(tmp_path):
    (tmp_path / "a.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    assert Sources({}, {}, tmp_path / "a.toml").load(SchedulingOptions).policy == "leveled"


def test_the_formats_page_has_valid_events_and_every_key_of_a_model():
    page = (DOCS / "formats.md").read_text()
    events = re.search(r"```json\n(.*?)```", page, re.DOTALL)[1].encode().splitlines()
    assert [type(decode_event(line)).__name__ for line in events] == ["Share", "Follow", "Prebunk"]
    assert [field.name for field in fields(Model) if f"| `{field.name}` |" not in page] == []
