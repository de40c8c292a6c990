"""The daemon: runs one thread for each shard that Kafka's consumer group assigns to this process.

A *shard* is one part of the guarded users (those who get prebunks). Without Kafka, one shard runs on pipes.
The thread that calls `run` only supervises, so a slow shard delays no other and cannot cause a rebalance.
"""

import gc
import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing

from scheduler.core.arrays import Texts, texts
from scheduler.core.contents import Catalogue
from scheduler.core.engine_view import Explanation
from scheduler.core.events import Content
from scheduler.core.network.live_graph import shard_of
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.core.warm_up import warm_up
from scheduler.service.group_state import prepare
from scheduler.service.monitoring.explain_route import ShardElsewhereError
from scheduler.service.monitoring.health import Health
from scheduler.service.monitoring.metrics import Metrics
from scheduler.service.shard.served import ServedShard
from scheduler.service.shard.setup import ShardSetup
from scheduler.service.shard.thread import ShardThread
from scheduler.service.topology import Topology
from scheduler.transport.kafka.clients.base import ClusterError
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.membership import Membership
from scheduler.transport.kafka.watch import ClusterWatch
from scheduler.transport.pipes import OutputError

log = logging.getLogger(__name__)

_SUPERVISE_EVERY_SECONDS = 0.2
_KAFKA_RETRY_SECONDS = 1.0
#: On Kafka, the seconds that shutdown waits for shards to commit. Their next owners redo uncommitted work.
_STOP_WITHIN = 20.0
#: A process that is stuck for this many seconds exits, so its shards move even if nothing probes `/healthz`.
_GIVE_UP_AFTER = 600.0
#: The seconds for which an output pipe may take nothing before `/readyz` fails, and before a stop gives up.
_PIPE_UNREADY_AFTER, _PIPE_GIVE_UP_AFTER = 2.0, 5.0


class Daemon:
    def __init__(
        self,
        graph: LoadedGraph,
        settings: Settings,
        guarded: Texts | None,
        catalogue: Mapping[str, Content] | None,
        topology: Topology,
        metrics: Metrics,
        health: Health,
        on_warm: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_warm` is called once the Numba kernels and their libraries are loaded, before shards start."""
        self._on_warm, self._metrics, self._health = on_warm, metrics, health
        self._settings, self._topology = settings, topology
        self._setup = ShardSetup(graph, settings, guarded, Catalogue.of(catalogue), topology)
        self._shards: dict[int, ShardThread] = {}
        #: For each shard whose thread failed, the monotonic time at which to restart it.
        self._retry_at: dict[int, float] = {}
        #: For each shard that has not served since its thread failed, the error that `/readyz` shows.
        self._failures: dict[int, str] = {}
        self._stopping = False

    def run(self) -> None:
        """Serve until `stop` is called or a pipe's input ends.

        Raises `InputError` for what the operator must fix, and `ClusterError` if no broker can be reached
        at the start. Any other failure of Kafka is retried.
        """
        topology = self._topology
        self._metrics.configured(self._settings, topology.shards)
        try:
            if topology.cluster:
                self._run_on_kafka(topology.cluster)
            else:
                self._run_on_pipes()
        finally:
            self._health.set_ready(False, "stopped")

    def stop(self) -> None:
        """Make `run` finish the work in hand and return. Safe in any thread."""
        self._stopping = True

    def explain(self, user: str) -> Explanation | None:
        """Thread-safe. Returns None for an unguarded user. Raises `ShardElsewhereError` or `TimeoutError`."""
        index = int(shard_of(texts([user]), self._topology.shards)[0])
        if not (shard := next((each for each in self.served() if each.index == index), None)):
            raise ShardElsewhereError(f"the user is in shard {index}, which this process is not serving")
        return shard.queries.answer(shard.state.engine.view.explain_in_slices(user))

    def served(self) -> list[ServedShard]:
        """The shards that are being served, in order. Thread-safe."""
        return list(filter(None, (shard.served for _, shard in sorted(self._shards.copy().items()))))

    def _warm_up(self) -> None:
        warm_up(self._settings)
        self._on_warm()

    def _run_on_pipes(self) -> None:
        self._warm_up()
        shard, give_up_at = self._start(0), math.inf
        while shard.is_alive():
            stalled_for = shard.pipe.stalled_for if shard.pipe else 0
            if self._stopping:
                shard.stop()
                give_up_at = min(give_up_at, time.monotonic() + _PIPE_GIVE_UP_AFTER)
            if time.monotonic() > give_up_at and stalled_for > _PIPE_GIVE_UP_AFTER:
                raise _lost_output(shard, f"its reader has taken nothing for {stalled_for:.0f} s")
            self._update_health("the output is not being read" if stalled_for > _PIPE_UNREADY_AFTER else None)
            shard.join(_SUPERVISE_EVERY_SECONDS if shard.serving else _SUPERVISE_EVERY_SECONDS / 10)
        if shard.error:
            raise _lost_output(shard, shard.error) if isinstance(shard.error, OutputError) else shard.error

    def _run_on_kafka(self, cluster: Cluster) -> None:
        with closing(ClusterWatch(cluster, self._topology.topics, self._topology.group)) as watch:
            self._prepare_topics_with_retries(cluster, watch)
            self._warm_up()
            self._run_in_group(cluster, watch)

    def _prepare_topics_with_retries(self, cluster: Cluster, watch: ClusterWatch) -> None:
        failure = "starting"
        while not self._stopping:
            self._health.set_ready(False, watch.problem(in_use=False) or failure)
            try:
                prepare(cluster, self._topology, self._settings)
                return
            except ClusterError as error:
                log.warning("Cannot start yet: %s", error)
                failure = str(error)
                time.sleep(_KAFKA_RETRY_SECONDS)

    def _run_in_group(self, cluster: Cluster, watch: ClusterWatch) -> None:
        topology = self._topology
        timeout, joined = topology.session_timeout / SECOND, False
        with closing(Membership(cluster, topology.group, topology.state_topic, timeout)) as group:
            try:
                while not self._stopping:
                    assigned = group.poll(_SUPERVISE_EVERY_SECONDS)
                    if self._reap_ended_shards():
                        gc.collect()  # A shard's memory has reference cycles, and full collections are rare.
                    self._match_assignment(group, assigned or frozenset())
                    if 0 in self._shards:
                        group.report_offsets(topology.input_topic, self._shards[0].committed_offsets)
                    # A new cluster appoints the group's coordinator only once we have asked to join.
                    joined = joined or assigned is not None
                    if problem := watch.problem(in_use=joined):
                        self._health.heartbeat()  # A shard that waits for Kafka is not stuck.
                    self._update_health(problem or ("joining the group" if assigned is None else None))
                    if self._health.seconds_since_heartbeat > _GIVE_UP_AFTER:
                        raise TimeoutError(f"a shard has made no progress for {_GIVE_UP_AFTER:.0f} s")
            finally:
                self._health.set_ready(False, "stopping")
                self._stop_shards()

    def _reap_ended_shards(self) -> bool:
        """Returns whether any shard had ended."""
        ended = [index for index, shard in self._shards.items() if not shard.is_alive()]
        for index in ended:
            error = self._shards.pop(index).error
            if error is None:
                log.info("Gave up shard %d", index)
            elif isinstance(error, ClusterError):
                log.warning("Shard %d stopped, and will go on from its last commit: %s", index, error)
                self._retry_at[index] = time.monotonic() + _KAFKA_RETRY_SECONDS
                self._failures[index] = f"shard {index}: {error}"
            else:
                raise error
        return bool(ended)

    def _match_assignment(self, group: Membership, assigned: frozenset[int]) -> None:
        """Stop revoked shards and start assigned ones. A failed shard restarts only after a pause."""
        self._retry_at = {index: at for index, at in self._retry_at.items() if index in assigned}
        serving = {index for index, shard in self._shards.items() if shard.serving}
        self._failures = {index: why for index, why in self._failures.items() if index in assigned - serving}
        for index in self._shards.keys() - assigned:
            self._shards[index].stop()
        for index in sorted(assigned - self._shards.keys()):
            if index in self._retry_at:
                if time.monotonic() < self._retry_at[index] or not group.confirms(index):
                    continue
                del self._retry_at[index]
            self._start(index)

    def _start(self, index: int) -> ShardThread:
        self._shards[index] = shard = ShardThread(index, self._setup, self._metrics)
        shard.start()
        return shard

    def _update_health(self, unready_reason: str | None) -> None:
        """Record a heartbeat once all shards have progressed since the last one, and set readiness."""
        shards = self._shards.values()
        if all(shard.progressed for shard in shards):
            self._health.heartbeat()
            for shard in shards:
                shard.progressed = False
        if any(shard.outage for shard in shards):
            unready_reason = unready_reason or "cannot use the Schema Registry"
        serving = not self._retry_at and all(shard.serving for shard in shards)
        why = unready_reason or min(self._failures.values(), default="restoring")
        self._health.set_ready(serving and not unready_reason, why)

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


def _lost_output(shard: ShardThread, cause: object) -> OutputError:
    """Says what is missing from the output, since on a pipe no later run will send it."""
    written, unwritten = (shard.pipe.written, shard.pipe.unwritten) if shard.pipe else (0, 0)
    return OutputError(
        f"cannot write to standard output: {cause}. Deliveries written: {written}. Not written: at least "
        f"{unwritten}. Lines that were read but not applied: {shard.unapplied}"
    )
