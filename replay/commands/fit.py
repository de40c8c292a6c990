"""`prebunk-replay fit`."""

import logging
import math
from pathlib import Path

from replay.commands.outputs import prepared
from replay.fitting import Fit, fit, write_fit
from replay.sources.options import SourceOptions, load
from scheduler.console import progress
from scheduler.core.settings import Settings
from scheduler.formats.times import format_duration
from scheduler.options import Duration, Options, ReadingOptions, option, with_options

_FEW_TRANSMISSIONS = 200

log = logging.getLogger(__name__)


class FitOptions(Options):
    out: Path = option(..., "The model file to write, for --model.")
    tick: Duration = option(Settings.tick, "The tick that the scheduler will run at.", gt=0)


@with_options
def command(source: SourceOptions, options: FitOptions, files: ReadingOptions) -> None:
    """Learn how claims spread from a recording, and write the model."""
    out = prepared(options.out, source)
    with progress("Reading"):
        recording = load(source, files.reading())
    with progress("Fitting"):
        result = fit(recording, options.tick)
    if result.transmissions < _FEW_TRANSMISSIONS:
        log.warning("only %d shares followed a followee's, so the model is rough", result.transmissions)
    write_fit(result, out)
    print(f"{out}: from {result.claims:,} claims and {result.transmissions:,} transmissions")
    for name, value in _rows(result).items():
        print(f"  {name:<22}{value}")


def _rows(result: Fit) -> dict[str, str]:
    model, graph, starters = result.model, result.chung_lu, result.origination
    fades = math.isfinite(model.half_life)
    return {
        "Transmission chance": f"{model.probability:.3g} in a tick of {format_duration(model.tick)}",
        "Half-life": f"{model.half_life / model.tick:,.1f} ticks" if fades else "none: plain SI",
        "Dilution": f"{model.dilution:.2f}",
        "Origin boost": f"{model.origin_boost:.3g}",
        "Calibration": f"{model.calibration:.3g}",
        "Origination": f"{starters.rate:.3g} claims a tick, from {len(starters.users):,} users",
        "Chung-Lu graph": f"C {graph.scale:.4g}, gamma {graph.gamma:g}, {graph.users:,} users",
        "Sharers per claim": f"after each {format_duration(result.curve.period * model.tick)}",
        "  recorded": "".join(f"{count:<8.1f}" for count in result.curve.sharers).rstrip(),
        "  simulated": "".join(f"{count:<8.1f}" for count in graph.sharers).rstrip(),
    }
