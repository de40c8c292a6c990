"""Requests to explain a user's prebunks. The shard's thread answers them between turns of its loop."""

import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future

from scheduler.core.engine import Engine
from scheduler.core.engine_view import Explanation

#: The seconds after which a request that is still waiting is dropped.
ANSWER_WITHIN = 5.0
_SECONDS_PER_TURN = 0.002


class ExplainQueue:
    def __init__(self) -> None:
        self._waiting: deque[tuple[str, float, Future[Explanation | None]]] = deque()
        #: The unfinished work on the oldest request.
        self._steps: Generator[None, None, Explanation | None] | None = None

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def ask(self, user: str) -> Future[Explanation | None]:
        """Queue a request. Safe in any thread."""
        answer: Future[Explanation | None] = Future()
        self._waiting.append((user, time.monotonic() + ANSWER_WITHIN, answer))
        return answer

    def work(self, engine: Engine) -> None:
        """Work on the oldest requests for `_SECONDS_PER_TURN`. The next call resumes an unfinished one."""
        until = time.monotonic() + _SECONDS_PER_TURN
        while self._waiting and (at := time.monotonic()) < until:
            user, deadline, answer = self._waiting[0]
            self._steps = self._steps or engine.view.explain_in_slices(user)
            try:
                if at < deadline:
                    next(self._steps)
                    continue
                answer.set_exception(TimeoutError())
            except StopIteration as done:
                answer.set_result(done.value)
            self._waiting.popleft()
            self._steps = None
