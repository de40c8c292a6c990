"""One user's exposures, prebunks and load under each policy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.compare import Comparison
from replay.recording import Recording
from replay.report.chart import Axis, Chart, Panel, round_step
from replay.report.overview import BASELINE
from replay.report.words import counted, duration
from replay.run import replay
from scheduler.core.arrays import Doubles, Longs, Texts, texts
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE, SECOND
from scheduler.formats.times import to_datetime
from scheduler.logs import printable

#: A recording can span years, and a burst only a few ticks. No more ticks than this are drawn.
_WINDOW = 120
_BUSIER_THAN = 0.9


class Exposure(NamedTuple):
    claim: str
    when: str
    #: By policy, how long before it the prebunk came.
    warnings: list[str]


class Timeline(NamedTuple):
    user: str
    text: str
    panels: list[Panel]
    exposures: list[Exposure]


class _Inbox(NamedTuple):
    """One user's prebunks, in order, and the load just after each."""

    times: Longs
    claims: list[str]
    loads: Doubles

    def load_at(self, times: Longs, settings: Settings) -> Doubles:
        last = np.searchsorted(self.times, times, "right")
        ticks = np.maximum(times - np.append(0, self.times)[last], 0) / settings.tick
        loads: Doubles = np.append(0, self.loads)[last] * settings.beta**ticks
        return loads


def timeline(comparison: Comparison) -> Timeline | None:
    """None if nobody was exposed."""
    recording, settings, guarded = comparison.recording, comparison.settings, comparison.guarded
    user = _busy_user(comparison)
    if user is None:
        return None
    if not settings.max_rate:
        # Only a shared cap ties a user's deliveries to others'. So guard this one, or let an event do so.
        guarded = texts([user] if guarded is None or guarded.index(user).as_py() >= 0 else [])
    inboxes = {
        policy: _inbox(recording, replace(settings, policy=policy), guarded, user) for policy in POLICIES
    }
    exposures = comparison.truth.exposures_of(user)
    start, stop = _window(inboxes, settings.tick)
    shown = [(time, claim) for time, claim in exposures if start <= time <= stop]

    text = f"This user was exposed to {counted(len(exposures), 'claim')}."
    if any(inbox.times[0] < start or inbox.times[-1] > stop for inbox in inboxes.values()):
        text += f" The charts show the {duration(stop - start)} around their worst burst."
    rows = [
        Exposure(claim, _date(time), [_warning(inbox, claim, time) for inbox in inboxes.values()])
        for time, claim in shown
    ]
    return Timeline(user, text, _panels(inboxes, exposures, start, stop, settings), rows)


def _busy_user(comparison: Comparison) -> str | None:
    """Chosen by the baseline alone, so that the choice favours no other policy."""
    peaks = comparison.scores[BASELINE].peaks
    order = np.argsort(peaks, kind="stable")
    exposed = order[peaks[order] > 0]
    if not len(exposed):
        return None
    truth = comparison.truth
    return truth.names[int(truth.guarded[exposed[int(_BUSIER_THAN * len(exposed))]])]


def _inbox(recording: Recording, settings: Settings, guarded: Texts | None, user: str) -> _Inbox:
    parts = replay(recording, settings, guarded)
    own = [sent for part in parts for sent in part[part.rows["user"] == part.names.number(user)]]
    times = np.array([sent.time for sent in own], np.int64)
    loads = np.ones(len(own))
    for place, kept in enumerate(settings.beta ** (np.diff(times) / settings.tick)):
        loads[place + 1] += loads[place] * kept
    return _Inbox(times, [sent.claim for sent in own], loads)


def _window(inboxes: Mapping[str, _Inbox], tick: int) -> tuple[int, int]:
    first = min(int(inbox.times[0]) for inbox in inboxes.values()) - tick
    last = max(int(inbox.times[-1]) for inbox in inboxes.values()) + 4 * tick
    baseline = inboxes[BASELINE]
    worst = int(baseline.times[baseline.loads.argmax()])
    start = max(first, min(worst - _WINDOW // 2 * tick, last - _WINDOW * tick))
    return start, min(last, start + _WINDOW * tick)


def _panels(
    inboxes: Mapping[str, _Inbox],
    exposures: Sequence[tuple[int, str]],
    start: int,
    stop: int,
    settings: Settings,
) -> list[Panel]:
    curves = {}
    for policy, inbox in inboxes.items():
        jumps = inbox.times[(inbox.times > start) & (inbox.times <= stop)]
        times = np.unique(np.concatenate([np.linspace(start, stop, 300).astype(np.int64), jumps - 1, jumps]))
        curves[policy] = times, inbox.load_at(times, settings)
    x = _time_axis(start, stop)
    y = Axis.up_to("Load", max(loads.max() for _, loads in curves.values()), steps=3)

    panels = []
    for policy, inbox in inboxes.items():
        times, loads = curves[policy]
        chart = Chart(f"This user's load under {policy}, which peaks at {loads.max():.1f}.", x, y, height=84)
        chart.rules("exposure", [time for time, _ in exposures if start <= time <= stop])
        chart.area(policy, times, loads)
        sent = np.flatnonzero((inbox.times >= start) & (inbox.times <= stop)).tolist()
        for place in sent:
            time, claim = int(inbox.times[place]), inbox.claims[place]
            lead = next((then - time for then, name in exposures if name == claim and then >= time), None)
            if lead is None and any(name == claim for _, name in exposures):
                kind, outcome = "forced", "after the exposure, which was paused or reported late"
            elif lead is None:
                kind, outcome = "unneeded", "no exposure followed"
            else:
                kind, outcome = "ahead" if lead >= settings.tick else "forced", _lead(lead)
            chart.dot(f"{policy} {kind}", time, inbox.loads[place], f"Claim {printable(claim)}: {outcome}")
        panels.append(Panel(policy, f"peak {loads.max():.1f}, {counted(len(sent), 'prebunk')}", chart))
    return panels


def _time_axis(start: int, stop: int) -> Axis:
    units = (("Days", DAY), ("Hours", HOUR), ("Minutes", MINUTE))
    name, unit = next(((name, unit) for name, unit in units if stop - start >= 4 * unit), ("Seconds", SECOND))
    step = round_step((stop - start) / unit / 6)
    marks = [(start + value * unit, f"{value:g}") for value in np.arange(0, (stop - start + 1) / unit, step)]
    return Axis(f"{name} since {_date(start)}", start, stop, marks)


def _warning(inbox: _Inbox, claim: str, exposed: int) -> str:
    sent = [time for time, name in zip(inbox.times.tolist(), inbox.claims, strict=True) if name == claim]
    leads = [exposed - time for time in sent if time <= exposed]
    return _lead(min(leads)) if leads else "afterwards" if sent else "missed"


def _lead(lead: int) -> str:
    return f"{duration(lead)} ahead" if lead else "at the exposure"


def _date(time: int) -> str:
    return f"{to_datetime(time):%Y-%m-%d %H:%M} UTC"
