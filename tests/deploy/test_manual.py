"""The operator's page lists exactly the metrics and alerts that exist, and no page has a broken link."""

import re

from scheduler.service.monitoring.metrics import Metrics
from tests.deploy.files import DEPLOY, ROOT


def first_column(heading):
    section = (ROOT / "docs/operations.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", section, re.MULTILINE))))


def test_the_metrics():
    families = Metrics().registry.collect()
    served = {family.name + ("_total" if family.type == "counter" else "") for family in families}
    listed = {f"prebunk_{name}" for name in first_column("Metrics")}
    assert listed == {name for name in served if not name.startswith("process_")}


def test_the_alerts():
    rules = (DEPLOY / "prometheus/alerts.yml").read_text()
    assert first_column("Alerts") == set(re.findall(r"alert: (\w+)", rules))


def test_every_relative_link_leads_to_a_file_and_a_heading():
    def prose(page):
        return re.sub(r"(?s)```.*?```", "", page.read_text())

    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", prose(page))
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
