"""Gathers the sections of a comparison's page."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from replay.compare import Comparison
from replay.recording import Recording
from replay.report.overview import featured_policy, lead_times, overview, peak_loads, push_table
from replay.report.risk import reliability, trade
from replay.report.template import write_page
from replay.report.timeline import timeline
from scheduler.console import progress
from scheduler.core.arrays import Texts
from scheduler.core.settings import Settings
from scheduler.formats.time_zones import describe_limits


def write_report(
    recording: Recording,
    settings: Settings,
    guarded: Texts | None,
    comparison: Comparison,
    path: Path,
    max_users: int = 20_000,
) -> None:
    """`comparison` must be of every policy, on the same recording, settings and guarded users.

    The sections on risk run the engine several more times, so they guard a sample of at most `max_users`.
    """
    featured = featured_policy(comparison)
    users, sample = recording.graph.ids if guarded is None else guarded, None
    if len(users) > max_users:
        sample = users.take(np.random.default_rng(0).choice(len(users), max_users, replace=False))
    some = guarded if sample is None else sample
    times = comparison.truth.history.times
    span = int(times[-1] - times[0]) if len(times) else 0
    makers: dict[str, Callable[[], object]] = {
        "overview": lambda: overview(comparison, featured),
        "pushes": lambda: push_table(comparison),
        "timeline": lambda: timeline(recording, settings, guarded, comparison),
        "peaks": lambda: peak_loads(comparison, featured),
        "leads": lambda: lead_times(comparison),
        "trade": lambda: trade(recording, settings, some, featured, comparison if sample is None else None),
        "reliability": lambda: reliability(recording, settings, some, span),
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
        recording=recording,
        settings=settings,
        limits=describe_limits(settings),
        guarded=len(comparison.truth.guarded),
        claims=len({life.claim for life in comparison.truth.lives}),
        before_review=comparison.scores[featured].before_review,
        sampled=0 if sample is None else len(sample),
    )
