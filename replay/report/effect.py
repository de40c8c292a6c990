"""An `Effect` in words, which the terminal, the JSON and the page share, and the page itself."""

from pathlib import Path

from replay.effect import ENOUGH_USERS, Effect, Group
from replay.recording import Recording
from replay.report.chart import Axis, Chart
from replay.report.template import write_page
from replay.report.words import counted, duration, percent

LIMITS = (
    "A protected user also protects their followers, in both groups: a share that never happens exposes "
    "nobody. That gain is not counted here, so the whole effect is likely to be larger.",
    "The holdout must have been in force, with this part and these users, for the whole recording. The "
    "events cannot show that, and otherwise the groups look more alike than they are.",
    "It measures being sent a prebunk, whether or not it was read.",
)
#: More recent exposures than this part of all are worth a caution.
_MANY_RECENT = 0.2
#: The chart's axis ends here at the latest, however wide the interval.
_WIDEST = 4.0


def finding(effect: Effect) -> str:
    ratio, interval = effect.relative_risk, effect.interval
    if effect.too_few or ratio is None or interval is None:
        clear = ratio == 0 and interval and interval[1] < 1 and not effect.holdout.too_small
        lead = "No protected user shared a claim after an exposure. " if clear else ""
        return f"{lead}The data are too few to say how much prebunks change sharing."
    low, high = interval
    if high < 1:
        return (
            f"Prebunks reduced sharing. After an exposure, protected users shared {percent(1 - ratio)} less "
            f"often than the holdout (95% interval: {percent(1 - high)} to {percent(1 - low)} less)."
        )
    if low > 1:
        return (
            f"Protected users shared more often after an exposure than the holdout: {ratio:.2f} times as "
            f"often (95% interval: {low:.2f} to {high:.2f})."
        )
    return (
        "No effect is shown, though one is not ruled out. After an exposure, protected users shared between "
        f"{low:.2f} and {high:.2f} times as often as the holdout (95% interval)."
    )


def cautions(effect: Effect) -> list[str]:
    """What is amiss with this recording, as against the `LIMITS` of any."""
    groups = {"protected group": effect.protected, "holdout": effect.holdout}
    found = [_too_small(name, group) for name, group in groups.items() if group.too_small]
    if effect.left_out:
        found.append(
            f"Left out: {counted(effect.left_out, 'exposure')} in the recording's last "
            f"{duration(effect.within or 0)}, after which a share could still come."
        )
    if effect.recent > _MANY_RECENT:
        found.append(
            f"Of the exposures, {percent(effect.recent)} are so near the recording's end that a share may be "
            "still to come. That lowers both rates, and a prebunk that only delays a share looks as if it "
            "prevented it. --within gives every exposure the same time."
        )
    return found


def _too_small(name: str, group: Group) -> str:
    if not len(group.exposures):
        return f"Too few data: nobody in the {name} was exposed. Check --users and --holdout."
    if group.sharers < ENOUGH_USERS:
        cause = f"{counted(group.sharers, 'user')} in the {name} shared after an exposure"
    else:
        cause = f"a few users have most of the {name}'s exposures, and count as {int(group.effective_users)}"
    return f"Too few data: {cause}, where the interval needs {ENOUGH_USERS}."


def rows(effect: Effect) -> dict[str, list[str]]:
    """By measure, the protected group's cell and the holdout's."""
    groups = effect.protected, effect.holdout
    within = "" if effect.within is None else f" within {duration(effect.within)}"
    return {
        "Exposed users": [f"{len(group.exposures):,}" for group in groups],
        "Users who then shared": [f"{group.sharers:,}" for group in groups],
        "Exposures": [f"{group.exposures.sum():,}" for group in groups],
        f"Followed by a share{within}": [f"{group.shares.sum():,}" for group in groups],
        "Rate of sharing": ["-" if group.rate is None else f"{100 * group.rate:.3g}%" for group in groups],
    }


def figures(effect: Effect) -> tuple[str, str]:
    """The relative risk and its interval."""
    ratio, interval = effect.relative_risk, effect.interval
    return "-" if ratio is None else f"{ratio:.2f}", "{:.2f} to {:.2f}".format(*interval) if interval else "-"


def write_report(recording: Recording, effect: Effect, path: Path) -> None:
    write_page(
        "effect.html",
        path,
        recording=recording,
        effect=effect,
        finding=finding(effect),
        cautions=cautions(effect),
        figures=figures(effect),
        rows=rows(effect),
        chart=_chart(effect),
        limits=LIMITS,
    )


def _chart(effect: Effect) -> Chart | None:
    ratio, interval = effect.relative_risk, effect.interval
    if ratio is None or interval is None or effect.too_few:
        return None
    top = max(1.2, ratio, min(interval[1], _WIDEST))
    x = Axis.of_ratios("Sharing by protected users, against the holdout", top)
    text = "Relative risk {}, 95% interval {}".format(*figures(effect))
    chart = Chart(text, x, Axis("", 0, 1, [(0, "")]), height=70)
    chart.rules("ideal", [1])
    chart.line("protected", [interval[0], min(interval[1], x.high)], [0.5, 0.5])
    chart.dot("protected", ratio, 0.5, text)
    return chart
