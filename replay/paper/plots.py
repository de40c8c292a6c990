"""Each experiment's plot. Figures are built directly, so no display or global style is touched."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from replay.paper.capped import BEST_CONNECTED, FIRST_COME, HALF_LIVES, OURS, Capped
from replay.paper.peak_load import MEAN_ARRIVAL, OPTIMUM, Result
from replay.paper.spread import Spread

#: Label, colour (Okabe and Ito's, which colour-blind readers can tell apart), marker.
_STYLES = {
    "early": ("early (Algorithm 1)", "#e69f00", "^"),
    "delayed": ("delayed (Algorithm 2)", "#d55e00", "v"),
    MEAN_ARRIVAL: ("Algorithm 3, the paper's estimate", "#cc79a7", "D"),
    "equidistant": ("equidistant (Algorithm 3, our estimate)", "#0072b2", "o"),
    "leveled": ("leveled", "#009e73", "s"),
    OPTIMUM: ("optimum (knows the future)", "#555555", "x"),
}
_RULES = {
    FIRST_COME: ("first come", "#d55e00", "v"),
    BEST_CONNECTED: ("only the best-connected users, as in the paper", "#e69f00", "^"),
    OURS: ("by priority (--max-rate)", "#0072b2", "o"),
}
_DPI = 100


def plot_peak_load(results: Sequence[Result], path: Path) -> None:
    """A row for each graph and a column for each beta."""
    graphs = list(dict.fromkeys(row.graph for row in results))
    betas = sorted({row.beta for row in results})
    figure, panels = _grid(len(graphs), len(betas))
    for axes, (graph, beta) in zip(panels, product(graphs, betas), strict=True):
        here = [row for row in results if (row.graph, row.beta) == (graph, beta)]
        for place, (policy, (label, colour, marker)) in enumerate(_STYLES.items()):
            rows = [row for row in here if row.policy == policy]
            axes.errorbar(
                # Side by side, since policies often coincide.
                [row.horizon + 0.04 * (place - (len(_STYLES) - 1) / 2) for row in rows],
                [row.peak_load for row in rows],
                [row.peak_load_sd for row in rows],
                label=label,
                color=colour,
                marker=marker,
                markersize=4,
                elinewidth=0.8,
                linestyle=":" if policy == OPTIMUM else "-",
            )
        axes.set_title(f"{graph} graph, \N{GREEK SMALL LETTER BETA} = {beta:g}", fontsize=10)
        axes.set_xticks(sorted({row.horizon for row in here}))
        axes.set_ylim(bottom=0)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("Horizon m (follow-hops)")
    figure.supylabel("Peak load (mean and standard deviation over runs)")
    figure.savefig(path, dpi=_DPI)


def plot_spread(spreads: Sequence[Spread], path: Path) -> None:
    """A row for each graph and efficacy, and a column for each fraction, in the order they were run."""
    columns = len({spread.fraction for spread in spreads})
    figure, panels = _grid(len(spreads) // columns, columns, height=2.1)
    for axes, spread in zip(panels, spreads, strict=True):
        ticks = np.arange(spread.misinformed.shape[1])
        axes.plot(ticks, spread.misinformed.T, color="#d55e00", alpha=0.3, linewidth=0.7)
        axes.plot(ticks, spread.misinformed.mean(axis=0), color="black", linewidth=2)
        title = f"{spread.graph}, {spread.fraction * 100:g}% guarded, efficacy {spread.efficacy:g}"
        axes.set_title(title, fontsize=9)
        axes.set(xlim=(0, ticks[-1]), ylim=(-0.02, 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.label_outer()
    figure.supxlabel("Ticks since the claim began")
    figure.supylabel("Users who have shared (each claim; mean in black)")
    figure.savefig(path, dpi=_DPI)


def plot_capped(by_cap: Sequence[Sequence[Capped]], path: Path) -> None:
    """A column for each way of spreading."""
    figure, panels = _grid(1, len(HALF_LIVES))
    for axes, spreading in zip(panels, HALF_LIVES, strict=True):
        for results in zip(*(case for case in by_cap if case[0].spreading == spreading), strict=True):
            label, colour, marker = _RULES[results[0].rule]
            caps, shares = [each.cap for each in results], np.array([each.shares for each in results])
            axes.plot(caps, shares.mean(axis=1), label=label, color=colour, marker=marker)
            axes.fill_between(caps, shares.min(axis=1), shares.max(axis=1), color=colour, alpha=0.15, lw=0)
        axes.set(title=spreading, xscale="log", ylim=(0, None))
        axes.set_xticks(caps, [f"{cap:,}" for cap in caps])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("Pushes allowed in a tick")
    figure.supylabel("Shares (mean and range over runs)")
    figure.savefig(path, dpi=_DPI)


def _grid(rows: int, columns: int, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11, max(height * rows + 1, 5)), layout="constrained")
    panels: list[Axes] = figure.subplots(rows, columns, squeeze=False).ravel().tolist()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="#e6e6e6")
    return figure, panels
