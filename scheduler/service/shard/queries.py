"""Queries from other threads, which the shard's thread answers in slices when it can spare the time."""

import time
from collections import deque
from concurrent.futures import Future
from typing import Any, TypeVar

from scheduler.core.slices import Sliced

T = TypeVar("T")

#: The seconds after which a query that is still waiting is dropped.
ANSWER_WITHIN = 5.0
#: Queries get this many seconds after each turn, or this part of the turn's duration if that is more.
_SECONDS_PER_TURN, _PART_OF_A_TURN = 0.001, 0.05


class QueryQueue:
    def __init__(self) -> None:
        self._waiting: deque[tuple[Sliced[Any], float, Future[Any]]] = deque()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def ask(self, query: Sliced[T], within: float = ANSWER_WITHIN) -> Future[T]:
        """Queue a query that has not been started. Safe in any thread."""
        answer: Future[T] = Future()
        self._waiting.append((query, time.monotonic() + within, answer))
        return answer

    def answer(self, query: Sliced[T], within: float = ANSWER_WITHIN) -> T:
        """Queue a query, and wait for its answer. Raises `TimeoutError`. Not for the shard's own thread."""
        return self.ask(query, within).result(within)

    def work(self, turn_seconds: float = 0.0) -> None:
        """Work on the first query for a moment. If unfinished it goes last, so that it blocks no other."""
        until = time.monotonic() + max(_SECONDS_PER_TURN, _PART_OF_A_TURN * turn_seconds)
        while self._waiting:
            query, deadline, answer = self._waiting[0]
            try:
                if time.monotonic() > deadline:
                    raise TimeoutError
                next(query)
            except StopIteration as done:
                answer.set_result(done.value)
            except Exception as error:  # A reader's failure must not stop the deliveries.
                answer.set_exception(error)
            if answer.done():
                self._waiting.popleft()
            if time.monotonic() > until:
                self._waiting.rotate(0 if answer.done() else -1)
                return
