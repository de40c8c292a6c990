"""The operator's page lists exactly the metrics and alerts that exist."""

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
