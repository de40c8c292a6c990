"""The top of the page: the finding in a few words, and the table."""

from collections.abc import Callable
from typing import NamedTuple

from replay.compare import Comparison
from replay.report.words import against, counted, duration, percent
from replay.scoring import Score
from scheduler.core.planning.policies import POLICIES

#: What a platform does without a scheduler, and so what the others are held against.
BASELINE = "delayed"


class Card(NamedTuple):
    figure: str
    name: str
    meaning: str


class Row(NamedTuple):
    name: str
    meaning: str
    #: By policy: the text, and the length of its bar from 0 to 1.
    cells: dict[str, tuple[str, float]]


class Overview(NamedTuple):
    finding: str
    cards: list[Card]
    policies: list[str]
    rows: list[Row]
    optimum: str


def featured_policy(comparison: Comparison) -> str:
    """Of the policies that plan ahead, the one with the lowest peak load."""
    planners = [policy for policy in comparison.scores if POLICIES[policy].choose]
    return min(planners, key=lambda policy: comparison.scores[policy].peak_load)


def overview(comparison: Comparison, featured: str) -> Overview:
    own, baseline = comparison.scores[featured], comparison.scores[BASELINE]
    policies, rows = list(comparison.scores), _rows(comparison)
    if not baseline.exposures or not baseline.deliveries:
        finding = (
            "No guarded user was exposed to a claim, so there is little to compare. "
            "Check that the ids in the events, the graph and the list of guarded users match."
        )
        return Overview(finding, [], policies, rows, "")

    finding = (
        f"With the {featured} policy, the average user's worst burst of prebunks is "
        f"{against(own.peak_load / baseline.peak_load)} when each is sent at the last moment. "
        + (
            f"It gives advance warning of {percent(own.warned_share)} of exposures."
            if own.warned
            else "It gives no advance warning here."
        )
    )
    breaches = sum(score.violations.late + score.violations.repeated for score in comparison.scores.values())
    cards = [
        Card(
            f"{own.peak_load:.2f}",
            "peak load",
            f"under {featured}, against {baseline.peak_load:.2f} under {BASELINE}.",
        ),
        Card(
            percent(own.warned_share),
            "warned ahead",
            f"typically by {duration(own.median_lead)}." if own.median_lead else "of exposures.",
        ),
        Card(
            f"{own.deliveries / baseline.deliveries:.2f}\N{MULTIPLICATION SIGN}",
            "the prebunks",
            f"that {BASELINE} sends: {own.deliveries:,} against {baseline.deliveries:,}.",
        ),
        Card(
            f"{breaches:,}",
            "late or repeated",
            f"under any policy, in {counted(baseline.exposures, 'exposure')}.",
        ),
    ]
    optimum = (
        f"A policy that knew the future could bring peak load down to {comparison.optimum:.2f} at best. "
        f"The peak under {featured} is {own.peak_load / comparison.optimum:.2f} times that."
    )
    return Overview(finding, cards, policies, rows, optimum)


def _rows(comparison: Comparison) -> list[Row]:
    def row(
        name: str, meaning: str, measure: Callable[[Score], float | None], text: Callable[[float], str]
    ) -> Row:
        values = {policy: measure(score) for policy, score in comparison.scores.items()}
        full = 1.0 if text is percent else max(value or 0 for value in values.values()) or 1.0
        cells = {
            policy: ("\N{EN DASH}", 0.0) if value is None else (text(value), value / full)
            for policy, value in values.items()
        }
        return Row(name, meaning, cells)

    tick = duration(comparison.scores[BASELINE].tick)
    decimal, whole = "{:,.2f}".format, "{:,}".format
    return [
        row("Peak load", "The average user's worst burst. Lower is better.", lambda s: s.peak_load, decimal),
        row("Prebunks sent", "To all guarded users together.", lambda s: s.deliveries, whole),
        row(
            "Warned ahead",
            f"Exposures whose prebunk came at least {tick} before. Higher is better.",
            lambda s: s.warned_share if s.exposures else None,
            percent,
        ),
        row("Typical warning", "The median, among those warned ahead.", lambda s: s.median_lead, duration),
        row(
            "Shares preceded",
            "Of guarded users' own shares, those that came after a prebunk.",
            lambda s: s.preceded_share if s.shares else None,
            percent,
        ),
        row(
            "Never needed",
            "Prebunks that no exposure followed. Lower is better.",
            lambda s: s.unneeded_share if s.deliveries else None,
            percent,
        ),
        row(
            "Violations", "Late, repeated or stray prebunks. Must be 0.", lambda s: s.violations.total, whole
        ),
    ]
