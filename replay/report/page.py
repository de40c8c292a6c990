"""Gathers the sections of a comparison's page."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from replay.compare import Comparison
from replay.report.overview import featured_policy, lead_times, overview, peak_loads, push_table
from replay.report.risk import reliability, trade
from replay.report.template import write_page
from replay.report.timeline import timeline
from scheduler.console import progress
from scheduler.formats.time_zones import describe_limits


def write_report(comparison: Comparison, path: Path, max_users: int = 20_000) -> None:
    """The sections on risk run the engine several more times, so they guard `max_users` at most."""
    featured, guarded = featured_policy(comparison), comparison.guarded
    users, sample = comparison.recording.graph.ids if guarded is None else guarded, None
    if len(users) > max_users:
        sample = users.take(np.random.default_rng(0).choice(len(users), max_users, replace=False))
    makers: dict[str, Callable[[], object]] = {
        "overview": lambda: overview(comparison, featured),
        "pushes": lambda: push_table(comparison),
        "timeline": lambda: timeline(comparison),
        "peaks": lambda: peak_loads(comparison, featured),
        "leads": lambda: lead_times(comparison),
        "trade": lambda: trade(comparison, featured, sample),
        "reliability": lambda: reliability(comparison, sample),
    }
    sections = {}
    with progress("Writing the report", len(makers)) as advance:
        for name, make in makers.items():
            sections[name] = make()
            advance()

    write_page(
        "page.html",
        path,
        **sections,
        recording=comparison.recording,
        settings=comparison.settings,
        limits=describe_limits(comparison.settings),
        guarded=len(comparison.truth.guarded),
        claims=len({life.claim for life in comparison.truth.lives}),
        before_review=comparison.scores[featured].before_review,
        sampled=0 if sample is None else len(sample),
    )
