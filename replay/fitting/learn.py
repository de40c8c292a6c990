"""Everything that `fit` learns from one recording."""

from dataclasses import dataclass

from replay.fitting.calibration import calibrated
from replay.fitting.curve import ChungLu, Curve, tune
from replay.fitting.origination import Origination
from replay.fitting.transmission import Contacts, most_likely
from replay.recording import Recording
from replay.scoring.history import History
from scheduler.core.model import Model
from scheduler.core.settings import Settings


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    #: The evidence: claims, and shares that came in a later tick than a followee's.
    claims: int
    transmissions: int
    origination: Origination
    curve: Curve
    chung_lu: ChungLu


def fit(recording: Recording, tick: int) -> Fit:
    """The graph's own probabilities play no part. The result is the same in every run."""
    history = History(recording, Settings.claim_ttl)
    contacts = Contacts.of(history, tick)
    origination, curve = Origination.of(history, tick), Curve.of(history, tick)
    return Fit(
        calibrated(most_likely(contacts, tick), recording),
        len({life.claim for life in history.lives}),
        contacts.transmissions,
        origination,
        curve,
        tune(curve, origination, most_likely(contacts, tick, plain=True), len(history.names)),
    )
