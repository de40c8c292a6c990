"""The daemon: it keeps a thread serving each shard that the group gives it, or one thread on a pipe.

The thread that calls `run` only supervises. So a slow tick or a long restore delays neither another shard
nor the group, and cannot cause a rebalance.
"""

import logging
import time
from collections.abc import Mapping
from contextlib import closing

from kafka.errors import AuthorizationError, KafkaError

from scheduler.core.arrays import Texts, texts
from scheduler.core.engine import Engine, shard_of
from scheduler.core.errors import InputError
from scheduler.core.events import Content
from scheduler.core.explain import Explanation
from scheduler.core.graph import Graph
from scheduler.core.settings import Settings
from scheduler.core.warmup import warm_up
from scheduler.service.health import Health
from scheduler.service.metrics import Metrics
from scheduler.service.preflight import prepare
from scheduler.service.shard import Shard
from scheduler.service.wiring import Wiring
from scheduler.transport.cluster import Cluster, ClusterError
from scheduler.transport.group import Membership

log = logging.getLogger(__name__)

# All in seconds.
_SUPERVISE_EVERY = 0.2
_RETRY_AFTER = 1.0
_ANSWER_WITHIN = 5.0
#: On Kafka, how long a stop waits for the last commits. What they would have sent is not lost.
_STOP_WITHIN = 20.0
#: A process that is stuck for this long ends, so that its shards move even if nothing watches `/healthz`.
_GIVE_UP_AFTER = 600.0


class ShardElsewhereError(LookupError):
    """The user's shard is not being served by this process."""


class Daemon:
    def __init__(
        self,
        graph: Graph,
        settings: Settings,
        guarded: Texts | None,
        catalogue: Mapping[str, Content] | None,
        wiring: Wiring,
        metrics: Metrics,
        health: Health,
    ) -> None:
        self._graph, self._settings, self._guarded, self._catalogue = graph, settings, guarded, catalogue
        self._wiring, self._metrics, self._health = wiring, metrics, health
        self._shards: dict[int, Shard] = {}
        #: By shard whose last term failed, when to try again.
        self._retry_at: dict[int, float] = {}
        self._stopping = False

    def run(self) -> None:
        """Serve until `stop` is called or a pipe's input ends.

        Raises `InputError` for what the operator must mend, and `ClusterError` if Kafka cannot be reached
        at the start. Later outages are waited out.
        """
        wiring = self._wiring
        self._metrics.configured(self._settings.tick, wiring.shards)
        if wiring.cluster:
            prepare(wiring.cluster, wiring, self._settings)
        warm_up(self._settings)
        try:
            if wiring.cluster:
                self._run_in_group(wiring.cluster)
            else:
                self._run_on_pipes()
        except AuthorizationError as error:
            raise InputError(f"this Kafka user lacks a right that the daemon needs: {error}") from error
        except KafkaError as error:
            raise ClusterError(f"cannot take part in the group {wiring.group}: {error}") from error
        finally:
            self._health.set_ready(False, "stopped")

    def stop(self) -> None:
        """Make `run` finish the work in hand and return. Safe in a signal handler and in any thread."""
        self._stopping = True

    def explain(self, user: str) -> Explanation | None:
        """None if the user is not guarded. Raises `ShardElsewhereError` or `TimeoutError`. Thread-safe."""
        index = int(shard_of(texts([user]), self._wiring.shards)[0])
        shard = self._shards.get(index)
        if shard is None or not shard.serving:
            raise ShardElsewhereError(f"the user is in shard {index}, which this process is not serving")
        return shard.explain(user).result(_ANSWER_WITHIN)

    def _run_on_pipes(self) -> None:
        shard = self._start(0)
        while shard.is_alive():
            if self._stopping:
                shard.stop()
            self._report(None)
            shard.join(_SUPERVISE_EVERY if shard.serving else _SUPERVISE_EVERY / 10)
        if shard.error:
            raise shard.error

    def _run_in_group(self, cluster: Cluster) -> None:
        wiring = self._wiring
        timeout_ms = wiring.session_timeout // 1000
        with closing(Membership(cluster, wiring.group, wiring.state_topic, timeout_ms)) as group:
            try:
                while not self._stopping:
                    ours = group.poll(_SUPERVISE_EVERY)
                    self._reap()
                    self._follow(group, ours or frozenset())
                    joining = "joining the group" if ours is None else None
                    self._report(joining if group.reachable else "cannot reach Kafka")
                    if self._health.silence > _GIVE_UP_AFTER:
                        raise TimeoutError(f"a shard has made no progress for {_GIVE_UP_AFTER:.0f} s")
            finally:
                self._health.set_ready(False, "stopping")
                self._stop_shards()

    def _reap(self) -> None:
        for index, shard in list(self._shards.items()):
            if shard.is_alive():
                continue
            del self._shards[index]
            error = shard.error
            if error is None:
                log.info("Gave up shard %d", index)
            elif isinstance(error, KafkaError | ClusterError) and not isinstance(error, AuthorizationError):
                log.warning("Shard %d stopped, and will go on from its last commit: %s", index, error)
                self._retry_at[index] = time.monotonic() + _RETRY_AFTER
            else:
                raise error

    def _follow(self, group: Membership, ours: frozenset[int]) -> None:
        self._retry_at = {index: at for index, at in self._retry_at.items() if index in ours}
        for index in self._shards.keys() - ours:
            self._shards[index].stop()
        for index in sorted(ours - self._shards.keys()):
            if index in self._retry_at:
                if time.monotonic() < self._retry_at[index] or not group.confirms(index):
                    continue
                del self._retry_at[index]
            self._start(index)

    def _start(self, index: int) -> Shard:
        self._shards[index] = shard = Shard(index, self._new_engine, self._wiring, self._metrics)
        shard.start()
        return shard

    def _new_engine(self, index: int) -> Engine:
        return Engine(
            self._graph,
            self._settings,
            self._guarded,
            shard=(index, self._wiring.shards),
            catalogue=self._catalogue,
            journal=self._wiring.cluster is not None,
        )

    def _report(self, obstacle: str | None) -> None:
        shards = self._shards.values()
        if all(shard.progressed for shard in shards):
            self._health.beat()
            for shard in shards:
                shard.progressed = False
        serving = not self._retry_at and all(shard.serving for shard in shards)
        self._health.set_ready(serving and not obstacle, obstacle or "restoring")

    def _stop_shards(self) -> None:
        for shard in self._shards.values():
            shard.stop()
        deadline = time.monotonic() + _STOP_WITHIN
        for index, shard in self._shards.items():
            shard.join(max(deadline - time.monotonic(), 0))
            if shard.is_alive() or shard.error:
                log.warning(
                    "Shard %d could not make a last commit. Its next owner will redo that work", index
                )
