"""The life of a daemon's process: start the HTTP server, load the input files, and run until a signal."""

import gc
import logging
from importlib.metadata import version

from scheduler.console import COMPILING
from scheduler.core.arrays import on_compile
from scheduler.core.settings import Settings
from scheduler.formats.agreement.live import guarded_against
from scheduler.formats.files.graphs import empty_graph, read_graph
from scheduler.formats.time_zones import describe_limits
from scheduler.formats.times import format_duration
from scheduler.service.admin.routes import admin_routes
from scheduler.service.admin.shards import Shards
from scheduler.service.daemon import Daemon
from scheduler.service.monitoring.explain_route import ExplainRoute
from scheduler.service.monitoring.health import Health
from scheduler.service.monitoring.http import monitoring_routes, serving
from scheduler.service.monitoring.metrics import Metrics
from scheduler.service.options import Configuration
from scheduler.service.topology import Topology
from scheduler.signals import stop_on_signals

log = logging.getLogger(__name__)

#: More objects than one slice of a tick makes. At Python's default of 700 they count as long-lived, and bring
#: on a full collection in every tick, which takes 0.2 s for 100,000 claims.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def serve(config: Configuration) -> None:
    """Run the daemon until SIGTERM, SIGINT or the end of piped input, then finish the work in progress."""
    settings, topology, reading = config.settings, config.topology, config.reading.reading()
    on_compile[:] = [lambda: log.info(COMPILING)]
    metrics, health = Metrics(), Health()
    metrics.configured(settings, topology.shards)
    metrics.watch(health)
    health.set_ready(False, "loading files")
    routes, explain = monitoring_routes(metrics, health), ExplainRoute(config.token)
    if config.monitoring.explain:
        routes["/explain"] = explain
    paths, shards = ", ".join(routes), Shards(topology, health)
    if config.admin_token:
        routes |= admin_routes(shards, config.admin_token)
        paths += ", /admin/*, /console"

    with serving(routes, config.monitoring.address()) as address:
        log.info("%s", _startup_summary(settings, topology))
        log.info("Serving %s on http://%s", paths, address)
        # The graph is slow to load, so it is read last: errors in the small files are reported at once.
        settings, guarded = config.scheduling.with_users(settings, reading)
        if limits := describe_limits(settings):
            log.info("Keeping %s. Users with their own zone: %d.", limits, len(settings.zones.users))
        catalogue = config.scheduling.catalogue(reading)
        graph = read_graph(config.daemon.graph, reading) if config.daemon.graph else empty_graph()
        if not config.daemon.graph:
            log.info("There is no --graph, so who follows whom is learned from follow events alone")
        if mismatch := guarded_against(graph, guarded):
            log.warning("%s", mismatch)
        audience = "all" if guarded is None else len(guarded)
        log.info("Users: %d. Follows: %d. Guarded: %s.", graph.user_count, graph.edge_count, audience)
        health.set_ready(False, "starting")
        daemon = Daemon(graph, settings, guarded, catalogue, topology, metrics, health, _freeze_heap)
        explain.source, shards.served = daemon.explain, daemon.served
        stop_on_signals(daemon.stop)
        daemon.run()
    log.info("Stopped")


def _startup_summary(settings: Settings, topology: Topology) -> str:
    flow = "standard input to standard output"
    if topology.cluster:
        flow = f"{topology.input_topic} to {topology.output_topic} at {topology.cluster.bootstrap_servers}"
    return (
        f"prebunk-scheduler {version('prebunk-scheduler')}: {settings.policy}, "
        f"{format_duration(settings.tick)} ticks on the {topology.clock} clock, {flow}"
    )


def _freeze_heap() -> None:
    """Exempt all objects alive now from garbage collection, which would pause every shard to scan them."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
