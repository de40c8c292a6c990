"""Requests to explain a user. The shard's own thread answers them, in the little time that it can spare."""

import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future

from scheduler.core.engine import Engine
from scheduler.core.planning.explain import Explanation

# Both in seconds.
#: A question that has waited this long is dropped.
ANSWER_WITHIN = 5.0
_PER_TURN = 0.002


class Questions:
    def __init__(self) -> None:
        self._waiting: deque[tuple[str, float, Future[Explanation | None]]] = deque()
        #: The work on the first of them.
        self._steps: Generator[None, None, Explanation | None] | None = None

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def ask(self, user: str) -> Future[Explanation | None]:
        """Safe in any thread."""
        answer: Future[Explanation | None] = Future()
        self._waiting.append((user, time.monotonic() + ANSWER_WITHIN, answer))
        return answer

    def work(self, engine: Engine) -> None:
        until = time.monotonic() + _PER_TURN
        while self._waiting and (at := time.monotonic()) < until:
            user, deadline, answer = self._waiting[0]
            self._steps = self._steps or engine.explaining(user)
            try:
                if at < deadline:
                    next(self._steps)
                    continue
                answer.set_exception(TimeoutError())
            except StopIteration as done:
                answer.set_result(done.value)
            self._waiting.popleft()
            self._steps = None
