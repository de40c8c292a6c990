"""Learns the model from recorded cascades, and checks what it predicts.

Of `replay` it may import `scoring`, `sources` and `recording`.
"""

from replay.fitting.calibration import Bin, calibration
from replay.fitting.learn import Fit, fit, outbreak_from, write_fit

__all__ = ["Bin", "Fit", "calibration", "fit", "outbreak_from", "write_fit"]
