"""Tells the log when the input as a whole is wrong, which one warning for each message does not."""

import logging

log = logging.getLogger(__name__)

#: Fewer messages than this say too little about a stream.
SAMPLE = 50
#: The shares of dead letters that raise the alarm and end it. The gap keeps it from flapping.
RAISE_AT = 0.9
END_AT = 0.5


class DeadLetterAlarm:
    """Logs an error when nearly all messages become dead letters, and a line when that ends."""

    def __init__(self) -> None:
        self._good = 0
        self._dead = 0
        self._raised = False

    def count(self, *, good: int = 0, dead: int = 0) -> None:
        self._good += good
        self._dead += dead

    def review(self) -> None:
        """Judge the messages counted since the last judgement, once there are enough of them."""
        total = self._good + self._dead
        if total < SAMPLE:
            return
        if not self._raised and self._dead >= RAISE_AT * total:
            self._raised = True
            log.error(
                "Nearly all input is dead letters: %d of the last %d messages. Nobody is warned of the "
                "claims in them. Read their causes, and check the input topic and what writes to it.",
                self._dead,
                total,
            )
        elif self._raised and self._dead < END_AT * total:
            self._raised = False
            log.info("The input is usable again: %d of the last %d messages were events.", self._good, total)
        self._good = self._dead = 0
