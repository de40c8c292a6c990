"""What the experiments run on. The paper leaves beta, C and gamma open, so these are ours."""

import math
from dataclasses import dataclass, replace

import numpy as np

from replay.sources.scenarios import BURST, Outbreak
from scheduler.core.model import Model
from scheduler.core.settings import Settings

#: The scheduler's model is the simulation's, as in the paper: plain SI, in which a share never fades.
SETTINGS = Settings(model=Model(half_life=math.inf, origin_boost=1, calibration=1))

#: At this C, cascades grow about as large as on the sampled graph.
PRINTED = replace(BURST, name="printed", as_printed=True, scale=12)
SAMPLED = replace(BURST, name="sampled")


@dataclass(frozen=True)
class Plan:
    """How much to run. The tests run far less than these defaults."""

    seed: int = 0
    #: Each run has its own graph, claims and guarded users.
    runs: int = 5
    outbreaks: tuple[Outbreak, ...] = (PRINTED, SAMPLED)

    #: Guarded users in the first experiment. The paper guards one a run. More only reduce the noise.
    guarded: int = 10
    horizons: tuple[int, ...] = (1, 2, 3, 4)
    betas: tuple[float, ...] = (0.5, 0.7, 0.9)

    #: Parts of the users guarded in the second experiment. It has one run: each claim is a sample already.
    fractions: tuple[float, ...] = (0.0, 0.01, 0.05, 0.2)
    efficacies: tuple[float, ...] = (1.0, 0.5)

    #: Pushes a tick in the third experiment, which uses the last outbreak and at most this many of the runs.
    caps: tuple[int, ...] = (10, 30, 100, 300, 1_000)
    capped_runs: int = 3

    def run_seeds(self) -> list[int]:
        """Hashed, so that the plans of neighbouring seeds have no run in common."""
        seeds: list[int] = np.random.SeedSequence(self.seed).generate_state(self.runs).tolist()
        return seeds
