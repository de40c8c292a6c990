"""A count over the last hour, for readers who have no Prometheus."""

import time


class LastHour:
    """One thread adds, and any may read. The hour moves on a minute at a time."""

    def __init__(self) -> None:
        #: For each minute of the hour: its latest number since the Unix epoch, and the count in it.
        self._minutes = [(0, 0)] * 60

    def add(self, count: int) -> None:
        now = int(time.time() // 60)
        minute, before = self._minutes[now % 60]
        self._minutes[now % 60] = now, count + (before if minute == now else 0)

    @property
    def total(self) -> int:
        now = int(time.time() // 60)
        return sum(count for minute, count in self._minutes if minute > now - 60)
