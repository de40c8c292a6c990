"""A replay's tick on `platform`, shares in and deliveries out, beside the other ways to compute it."""

import os
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

from scheduler.core import event_time
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.engine import Engine
from scheduler.core.events import Follow
from scheduler.core.settings import Settings
from scheduler.core.warm_up import warm_up
from tests.benchmarks.harness import TICK, scenario, timed, whole_tick
from tests.benchmarks.plain import PlainEngine

#: The first ticks fill the backlog and are not counted.
TICKS, COUNTED = 25, 20


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    graph, guarded, ticks = scenario(quick)
    variants = {"ours": Settings(), "leveled": Settings(policy="leveled"), "deep": Settings(horizon=3)}
    for settings in variants.values():
        warm_up(settings)
    oldest_first = list(dict.fromkeys(name for _, shares in ticks for name in shares.objects.to_pylist()))
    plain = PlainEngine(graph, Settings(), guarded, oldest_first)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        engines = {name: Engine(graph, each, guarded, mapper=pool.map) for name, each in variants.items()}
        engines["one core"] = Engine(graph, Settings(), guarded)
        seconds = {name: [] for name in [*engines, "plain"]}
        same = total = 0
        # The variants take turns, so that a slow spell of the machine falls on all of them.
        for at, shares in ticks[:TICKS]:
            results = {name: timed(whole_tick, engine, at, shares) for name, engine in engines.items()}
            results["plain"] = timed(plain.tick, at, shares)
            for name, (taken, _) in results.items():
                seconds[name].append(taken)
            ours, theirs = _scheduled(results["ours"][1]), results["plain"][1][1]
            same += len(
                ours & set(zip(theirs[0].tolist(), map(oldest_first.__getitem__, theirs[1]), strict=True))
            )
            total += len(ours)
        if same < 0.99 * total:
            raise RuntimeError(f"the scipy version made only {same} of our {total} scheduled deliveries")

        tick = {name: mean(taken[-COUNTED:]) for name, taken in seconds.items()}
        engine = engines["ours"]
        return [
            ("`equidistant` tick, beside plain scipy", tick["ours"], tick["plain"], "s"),
            ("The same on one core, beside plain scipy", tick["one core"], tick["plain"], "s"),
            ("Scheduled deliveries that scipy's match, beside all", same, total, "deliveries"),
            ("`leveled` tick, beside `equidistant`", tick["leveled"], tick["ours"], "s"),
            ("Horizon 3 tick, beside horizon 2", tick["deep"], tick["ours"], "s"),
            *((what, taken, tick["ours"], "s") for what, taken in _other_ticks(engine, graph, guarded)),
        ]


def _scheduled(parts: list[Deliveries]) -> set[tuple[int, str]]:
    deliveries = Deliveries.join(parts)
    rows = deliveries.rows[deliveries.rows["reason"] == Reason.SCHEDULED]
    return {(user, deliveries.subjects[n].claim) for user, n in rows[["user", "subject"]].tolist()}


def _other_ticks(engine: Engine, graph, guarded):
    def close_next(closing):
        return timed(list, event_time.advance(closing, (closing.clock // TICK + 1) * TICK))[0]

    restarted = Engine(graph, engine.settings, guarded)
    taken, _ = timed(restarted.state.restore, list(engine.state.snapshot()))
    yield "Restoring the engine from a snapshot, beside a busy tick", taken
    yield "The first tick after that (one core), beside a busy one", close_next(restarted)
    del restarted
    list(event_time.feed(engine, [Follow(guarded[0].as_py(), guarded[1].as_py(), engine.clock + 1)]))
    yield "A tick after a follow, beside a busy one", close_next(engine)
