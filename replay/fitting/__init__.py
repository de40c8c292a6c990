"""Learning the model from recorded cascades, and checking what it predicts."""

from replay.fitting.calibration import Bin, calibration

__all__ = ["Bin", "calibration"]
