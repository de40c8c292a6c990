"""Learning the model from recorded cascades, and checking what it predicts."""

from replay.fitting.calibration import Bin, calibration
from replay.fitting.files import outbreak_from, write_fit
from replay.fitting.learn import Fit, fit

__all__ = ["Bin", "Fit", "calibration", "fit", "outbreak_from", "write_fit"]
