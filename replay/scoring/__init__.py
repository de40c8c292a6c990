"""Works out exposures from the graph and the events alone, and scores deliveries against them.

Of `replay` it may import `recording`. It never imports the engine, so that it can catch the engine's errors.
"""

from replay.scoring.history import NOT_EVER
from replay.scoring.judge import Score, Violations, score
from replay.scoring.truth import Truth

__all__ = ["NOT_EVER", "Score", "Truth", "Violations", "score"]
