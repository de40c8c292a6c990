"""The report as Chromium lays it out."""

import html
import json
import re
import subprocess
from dataclasses import replace

import pytest

from replay.effect import effect
from replay.report.effect import write_report
from scheduler.core.arrays import texts
from scheduler.core.settings import Settings
from tests.browser import chromium_command
from tests.replay.report.pages import HOSTILE, SECTIONS, chain, report
from tests.replay.trials import trial

#: The report has no script, so a page around it measures it: in one frame for a phone, one for a desk.
PROBE = """<!DOCTYPE html>
<iframe width="360" src="report.html"></iframe><iframe width="1200" src="report.html"></iframe><pre></pre>
<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const all = selector => [...page.querySelectorAll(selector)];
    const root = page.documentElement;
    all("details").forEach(details => details.open = true);
    return {
      overflow: root.scrollWidth - root.clientWidth,
      injected: all("script, img, [onmouseover]").length,
      sections: all("section").map(section => section.id),
      ids: all(".id").map(id => id.textContent),
      tooltips: all("circle title").map(title => title.textContent),
      plots: all(".chart > svg").map(svg => svg.getBoundingClientRect().width),
      curves: all("#timeline .area").map(path => path.getBoundingClientRect().height),
      clipped: all("svg text").filter(text => {
        const box = text.getBoundingClientRect();
        return box.left < 0 || box.right > root.clientWidth;
      }).length,
    };
  }));
</script>
"""


def measured(tmp_path):
    """The folder's report.html on a phone and on a desk."""
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "--allow-file-access-from-files", "--dump-dom"
    command = [*chromium_command(tmp_path), *flags, (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", dom)[1]))


@pytest.mark.browser
def test_chromium_fits_a_trials_page_on_a_phone(tmp_path):
    stream = replace(trial(0, 0.5, users=2_000), name=HOSTILE[1] + HOSTILE[-1])
    write_report(stream, effect(stream, 0.3), tmp_path / "report.html")
    for seen in measured(tmp_path):
        assert (seen["overflow"], seen["clipped"], seen["injected"]) == (0, 0, 0)
        assert seen["sections"] == ["groups", "interval", "limits"]
        assert seen["plots"][0] > 200


@pytest.mark.browser
def test_chromium_shows_hostile_ids_as_text_and_fits_a_phone(tmp_path):
    report(tmp_path, chain(HOSTILE[1], HOSTILE, name=HOSTILE[-1]), Settings(), texts([HOSTILE[1]]))
    phone, desk = measured(tmp_path)
    for seen in (phone, desk):
        assert (seen["overflow"], seen["clipped"], seen["injected"]) == (0, 0, 0)
        assert seen["sections"] == SECTIONS
        assert set(seen["ids"]) == set(HOSTILE)
        assert {f"Claim {claim}: 10 minutes ahead" for claim in HOSTILE} <= set(seen["tooltips"])
        assert min(seen["plots"]) > 200
        assert min(seen["curves"]) > 5
    assert max(desk["plots"]) > 2 * max(phone["plots"])
