"""The *findings* of `check`, each a printed line that says ok, warning or error, and its exit status."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scheduler.core.errors import InputError
from scheduler.logs import printable


class Findings(logging.Handler):
    """Shows each finding at once. As a log handler, it also turns logged warnings into findings."""

    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._show = show
        self._subject = ""
        self._counts: Counter[str] = Counter()
        #: The exit status that `run` would end with.
        self.status = 0

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Label findings in the `with` block as `subject`. An error is reported and ends only that block."""
        self._subject = subject
        logger = logging.getLogger("scheduler")
        propagate, logger.propagate = logger.propagate, False
        logger.addHandler(self)
        try:
            yield
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            self.status = max(self.status, 2 if isinstance(error, InputError) else 1)
            self._report("error", str(error))
        finally:
            logger.removeHandler(self)
            logger.propagate = propagate

    def ok(self, text: str) -> None:
        self._report("ok", text)

    def warn(self, text: str) -> None:
        self._report("warning", text)

    def emit(self, record: logging.LogRecord) -> None:
        self.warn(record.getMessage())

    def conclude(self) -> None:
        verdict = "Not ready to run" if self.status else "Ready to run"
        self._show(f"{verdict}. Errors: {self._counts['error']}. Warnings: {self._counts['warning']}.")

    def _report(self, level: str, text: str) -> None:
        self._counts[level] += 1
        self._show(f"{level:8}{self._subject:11}{printable(text)}")
