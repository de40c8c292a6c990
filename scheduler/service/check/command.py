"""`prebunk-scheduler check`: reports what `run` would refuse, and warns of settings that defeat prebunks."""

import errno
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scheduler.core.arrays import Texts
from scheduler.core.errors import InputError
from scheduler.core.network.ids import UNKNOWN
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.formats.agreement.live import guarded_against
from scheduler.formats.files.graphs import empty_graph, read_graph
from scheduler.formats.limits import shown
from scheduler.formats.time_zones import describe_limits
from scheduler.formats.times import format_duration
from scheduler.options.address import DEFAULT_ADDRESS
from scheduler.service.check.cluster import check_kafka
from scheduler.service.check.findings import Findings
from scheduler.service.monitoring.http import serving
from scheduler.service.options import Configuration, MonitoringOptions


def check_all(config: Configuration, show: Callable[[str], None]) -> int:
    """Run every check, pass each line to `show`, and return the exit status. Creates no topic or cache."""
    findings = Findings(show)
    reading = replace(config.reading.reading(), cache=None)
    settings = graph = topology = None
    with findings.about("scheduling"):
        settings = config.settings
        _check_settings(settings, findings)
        if config.daemon.clock == "wall" and settings.stale_after is None:
            findings.ok(
                "advice: set --stale-after, such as 6h. Without it, downtime or a wider audience interrupts "
                "users for exposures that may be weeks old"
            )
    with findings.about("graph"):
        if config.daemon.graph:
            graph = read_graph(config.daemon.graph, reading)
            _check_graph(graph, findings)
        else:
            graph = empty_graph()
            findings.ok("none: without --graph, who follows whom is learned from follow events alone")
    with findings.about("users"):
        with_zones, guarded = config.scheduling.with_users(settings or Settings(), reading)
        _check_users(guarded, graph, findings)
        if with_zones.limits_interruptions:
            findings.ok(f"with a time zone of their own: {len(with_zones.zones.users):,}")
    if config.scheduling.catalogue_:
        with findings.about("catalogue"):
            catalogue = config.scheduling.catalogue(reading)
            findings.ok(f"claims with content: {len(catalogue):,}")
            if links := sum(len(content.appearances) for content in catalogue.values()):
                findings.ok(f"appearances: {links:,}")
    if registry := config.daemon.registry():
        with findings.about("registry"):
            registry.probe()
            findings.ok(f"{registry.url} answers")
    with findings.about("http"):
        _check_http(config.monitoring, config.token, findings)
    if config.monitoring.admin:
        with findings.about("admin"):
            _check_admin(config, findings)
    with findings.about("kafka"):
        topology = config.topology
        if not topology.cluster:
            findings.ok("not used: without --bootstrap-servers, events come from standard input")
    if topology and topology.cluster:
        check_kafka(topology.cluster, topology, settings, graph, findings)
    findings.conclude()
    return findings.status


def _check_settings(settings: Settings, findings: Findings) -> None:
    tick, ttl = format_duration(settings.tick), format_duration(settings.claim_ttl)
    findings.ok(f"{settings.policy}, tick {tick}, horizon {settings.horizon}, claims kept for {ttl}")
    if limits := describe_limits(settings):
        findings.ok(limits)
    if settings.horizon == 1 and settings.policy != "delayed":
        findings.warn("at horizon 1 a claim is seen only as it exposes a user. Use 2 to warn them ahead")
    if settings.claim_ttl <= settings.tick:
        findings.warn("claims are forgotten within a tick, so prebunks may repeat. Lengthen --claim-ttl")


def _check_graph(graph: LoadedGraph, findings: Findings) -> None:
    findings.ok(f"{graph.user_count:,} users, {graph.edge_count:,} follows")
    if graph.edge_count:
        # The most followed user shows the operator whether follower and followee were swapped.
        counts = graph.follower_counts()
        top = int(counts.argmax())
        findings.ok(f"{shown(graph.names[top])} has the most followers: {counts[top]:,}")


def _check_users(guarded: Texts | None, graph: LoadedGraph | None, findings: Findings) -> None:
    findings.ok("everyone is guarded" if guarded is None else f"{len(guarded):,} guarded")
    if guarded is None or graph is None or not graph.user_count:
        return
    missing = np.flatnonzero(graph.names.find(guarded) == UNKNOWN)
    if mismatch := guarded_against(graph, guarded):
        findings.warn(mismatch)
    elif len(missing):
        findings.warn(
            f"not in the graph: {len(missing):,}, such as {shown(guarded[int(missing[0])].as_py())}. "
            "They get nothing until they follow someone. Check that both files spell ids alike"
        )


def _check_admin(config: Configuration, findings: Findings) -> None:
    if config.admin_token:  # Reading it raises if it is missing or too short.
        findings.ok("the commands' routes and /console are on, and need the token")
    if config.topology.cluster:
        findings.ok(f"changes need the right Write on {config.topology.input_topic}, which check cannot test")


def _check_http(monitoring: MonitoringOptions, token: str | None, findings: Findings) -> None:
    address = monitoring.address() or DEFAULT_ADDRESS
    explain = "is off" if not monitoring.explain else "needs the token" if token else "is open on loopback"
    try:
        with serving({}, address):
            findings.ok(f"{address} is free; /explain {explain}")
    except InputError as error:
        # A busy port is only a warning: usually the daemon being checked is already running on it.
        if not isinstance(error.__cause__, OSError) or error.__cause__.errno != errno.EADDRINUSE:
            raise
        findings.warn(f"{address} is in use. Unless this daemon is running there, give --http another port")
