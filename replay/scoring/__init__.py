"""The independent judge: it knows the graph, the events and the deliveries, and nothing of the engine."""

from replay.scoring.judge import score
from replay.scoring.measures import Score, Violations
from replay.scoring.truth import NOT_EVER, Truth

__all__ = ["NOT_EVER", "Score", "Truth", "Violations", "score"]
