"""The daemon's health: what the liveness and readiness probes report, and the alarm about dead letters."""

import logging
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

#: The dead-letter alarm is raised or cleared only once this many messages have been counted.
_MIN_SAMPLE = 50
#: The fractions of dead letters that raise the alarm and clear it. The gap keeps it from flapping.
_RAISE_AT, _CLEAR_AT = 0.9, 0.5


class Health:
    """Liveness and readiness. Liveness fails after `stuck_after` seconds with no heartbeat. Thread-safe."""

    def __init__(self, stuck_after: float = 60.0, clock: Callable[[], float] = time.monotonic) -> None:
        self._stuck_after = stuck_after
        self._clock = clock
        self._last_heartbeat: float | None = None
        self._unready_reason: str | None = "starting"

    def heartbeat(self) -> None:
        """Record that every shard's processing loop made progress, or found nothing to do."""
        self._last_heartbeat = self._clock()

    def set_ready(self, ready: bool, why: str = "restoring") -> None:
        """While not `ready`, `/readyz` shows `why` to anyone, so `why` must name no user and no secret."""
        self._unready_reason = None if ready else why

    @property
    def seconds_since_heartbeat(self) -> float:
        """0 before the first heartbeat, because loading a large graph is not a hang."""
        last = self._last_heartbeat
        return 0.0 if last is None else self._clock() - last

    def why_unhealthy(self) -> str | None:
        seconds = self.seconds_since_heartbeat
        return f"the loop has been stuck for {seconds:.0f} s" if seconds > self._stuck_after else None

    def why_unready(self) -> str | None:
        return self.why_unhealthy() or self._unready_reason


class DeadLetterAlarm:
    """Logs an error when nearly all messages become dead letters, and a notice when the input recovers."""

    def __init__(self) -> None:
        self._good = self._dead = 0
        self._raised = False

    def count(self, *, good: int = 0, dead: int = 0) -> None:
        self._good += good
        self._dead += dead

    def review(self) -> None:
        """Raise or clear the alarm and reset the counts, once enough messages have been counted."""
        total = self._good + self._dead
        if total < _MIN_SAMPLE:
            return
        if not self._raised and self._dead >= _RAISE_AT * total:
            self._raised = True
            log.error(
                "Nearly all input is dead letters: %d of the last %d messages. Nobody is warned of the "
                "claims in them. Read their causes, and check the input topic and what writes to it.",
                self._dead,
                total,
            )
        elif self._raised and self._dead < _CLEAR_AT * total:
            self._raised = False
            log.info("The input is usable again: %d of the last %d messages were events.", self._good, total)
        self._good = self._dead = 0
