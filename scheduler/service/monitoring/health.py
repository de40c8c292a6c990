"""What the probes report. The loop writes it and the HTTP threads read it."""

import time
from collections.abc import Callable


class Health:
    """Whether the loop is turning, and whether it is fit to serve. Safe to share between threads."""

    def __init__(self, stuck_after: float = 60.0, clock: Callable[[], float] = time.monotonic) -> None:
        """The loop counts as stuck after `stuck_after` seconds of `clock` without a beat."""
        self._stuck_after = stuck_after
        self._clock = clock
        self._last_beat: float | None = None
        self._obstacle: str | None = "starting"

    def heartbeat(self) -> None:
        """The loop made progress, or found nothing to do. Cheap enough for every turn."""
        self._last_beat = self._clock()

    def set_ready(self, ready: bool, why: str = "restoring") -> None:
        """`/readyz` shows `why` to anyone while not ready, so it names no user and no secret."""
        self._obstacle = None if ready else why

    @property
    def silence(self) -> float:
        """Seconds since the last beat. It is 0 before the first: loading a large graph is not a hang."""
        last = self._last_beat
        return 0.0 if last is None else self._clock() - last

    def why_unhealthy(self) -> str | None:
        silence = self.silence
        return f"the loop has been stuck for {silence:.0f} s" if silence > self._stuck_after else None

    def why_unready(self) -> str | None:
        return self.why_unhealthy() or self._obstacle
