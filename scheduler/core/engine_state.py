"""An engine's stored state: taking checkpoints, restoring from them, and releasing unused ids."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from scheduler.core.deliveries import Deliveries
from scheduler.core.events import ALL_CLAIMS
from scheduler.core.exposure.dispatch import Dispatcher
from scheduler.core.ledger import retention
from scheduler.core.ledger.ledger import Ledger
from scheduler.core.ledger.loading import Loader
from scheduler.core.ledger.outcomes import Outcomes
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.ledger.saving import Saver
from scheduler.core.units import NEVER


class EngineState:
    def __init__(self, ledger: Ledger, dispatcher: Dispatcher, saver: Saver) -> None:
        self._ledger, self._dispatcher, self._saver = ledger, dispatcher, saver
        self._ids_after_release = ledger.network.names.in_use

    def checkpoint(self, begin_snapshot: bool = False, speed: int = 1) -> SavedLedger:
        """The writes since the last checkpoint, and the next part of any snapshot (full copy) under way.

        That part is `speed` times the usual size.
        """
        return self._saver.save(begin_snapshot, speed)

    def snapshot(self, speed: int = 1) -> Iterator[SavedLedger]:
        """Begin a snapshot, and yield checkpoints until it is complete."""
        yield (saved := self.checkpoint(True, speed))
        while not saved.complete:
            yield (saved := self.checkpoint(False, speed))

    def restore(
        self,
        checkpoints: Iterable[SavedLedger],
        heartbeat: Callable[[], None] = lambda: None,
        present: Callable[[], int] = lambda: NEVER,
    ) -> Deliveries:
        """Load checkpoints into a new engine, and call `heartbeat` after each short slice of work.

        Returns the deliveries now due: to followers who were still queued, or whom changed files expose.
        They count as decided at the time `present()`, unless the stored clock is later.
        """
        ledger, dispatcher, loader = self._ledger, self._dispatcher, Loader(self._ledger)
        unsaved, ledger.unsaved = ledger.unsaved, None
        for saved in checkpoints:
            loader.load(saved)
            heartbeat()
        self._saver.continue_from(loader.finish(heartbeat), loader.interrupted_snapshots)
        ledger.unsaved, date, ledger.clock = unsaved, ledger.clock, max(ledger.clock, present())
        due = [Deliveries.none(ledger.network.names)]
        for deliveries in chain(dispatcher.drain_fan_outs(), self._reapply_shares(date)):
            due += [deliveries] if deliveries else []
            heartbeat()
        ledger.outcomes = ledger.outcomes and Outcomes(ledger.settings.limits.lead_time_sample)
        return Deliveries.join(due)

    def _reapply_shares(self, date: int) -> Iterator[Deliveries]:
        """Apply every remembered share again, since the files may have changed during the restart."""
        ledger = self._ledger
        claims = ledger.claims.covered_by(ALL_CLAIMS)
        for claim in claims if ledger.outcomes else ():  # Reapplying takes out those who have been exposed.
            claim.awaiting.bitmap = claim.settled.bitmap.copy()
        yield from self._dispatcher.reapply_shares(claims, date)

    @property
    def has_users_to_release(self) -> bool:
        """True once enough ids have been added to be worth a scan, and no tick is being computed."""
        ledger = self._ledger
        threshold = 1.125 * self._ids_after_release + ledger.settings.limits.new_ids_before_scan
        return ledger.network.names.in_use > threshold and ledger.open_tick == NEVER

    def release_users(self) -> None:
        """Forget the ids that nothing refers to any more, if `has_users_to_release`.

        The integers that stood for those ids will be reused. So call this only when every delivery so far
        has been encoded as text and, if checkpoints are taken, every write has been checkpointed.
        """
        if self.has_users_to_release:
            self._saver.release(retention.release_users(self._ledger))
            self._ids_after_release = self._ledger.network.names.in_use
