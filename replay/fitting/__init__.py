"""Learns the model from recorded cascades, and checks what it predicts.

Of `replay` it may import `run`, `scoring`, `sources` and `recording`.
"""

from replay.fitting.calibration import Bin, calibration
from replay.fitting.learn import Fit, fit, outbreak_from, write_fit
from replay.fitting.threshold import DEFAULT_CAPS, Caps

__all__ = ["DEFAULT_CAPS", "Bin", "Caps", "Fit", "calibration", "fit", "outbreak_from", "write_fit"]
