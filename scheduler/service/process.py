"""The life of a daemon's process: serve the probes, load the files, and run until a signal."""

import logging
import signal
from importlib.metadata import version
from types import FrameType

from prometheus_client import disable_created_metrics

from scheduler.formats.graphs import read_graph
from scheduler.formats.times import format_duration
from scheduler.service.config import Configuration
from scheduler.service.daemon import Daemon
from scheduler.service.explain import ExplainRoute
from scheduler.service.health import Health
from scheduler.service.http import monitoring_routes, serving
from scheduler.service.metrics import Metrics

log = logging.getLogger(__name__)


def serve(config: Configuration) -> None:
    """Returns when the work in hand is done, after SIGTERM or SIGINT or at the end of a pipe."""
    settings, wiring, reading = config.settings, config.wiring, config.reading.reading()
    disable_created_metrics()  # type: ignore[no-untyped-call]
    metrics, health = Metrics(), Health()
    metrics.configured(settings.tick, wiring.shards)
    metrics.watch(health)
    routes, explain = monitoring_routes(metrics, health), ExplainRoute(config.token)
    if config.monitoring.explain:
        routes["/explain"] = explain

    with serving(routes, config.monitoring.address()) as address:
        log.info("Serving %s on http://%s", ", ".join(routes), address)
        health.set_ready(False, "loading files")
        # The graph comes last, so that a mistake in a small file does not wait for a large one.
        guarded, catalogue = config.scheduling.guarded(reading), config.scheduling.catalogue(reading)
        graph = read_graph(config.daemon.graph, reading)
        log.info(
            "prebunk-scheduler %s: %d users, %d follows, %s guarded; %s policy, %s ticks on the %s clock; %s",
            *(version("prebunk-scheduler"), graph.user_count, graph.edge_count),
            "all" if guarded is None else len(guarded),
            *(settings.policy, format_duration(settings.tick), wiring.clock),
            f"{wiring.input_topic} to {wiring.output_topic} at {wiring.cluster.bootstrap_servers}"
            if wiring.cluster
            else "standard input to standard output",
        )
        health.set_ready(False, "starting")
        daemon = Daemon(graph, settings, guarded, catalogue, wiring, metrics, health)
        explain.source = daemon.explain
        _stop_on_signals(daemon)
        daemon.run()
    log.info("Stopped")


def _stop_on_signals(daemon: Daemon) -> None:
    def stop(number: int, _: FrameType | None) -> None:
        daemon.stop()
        # A second Ctrl-C means "now". Supervisors may repeat SIGTERM, and have SIGKILL for that.
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
