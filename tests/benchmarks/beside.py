"""The daemon's rate and a million-user tick in other checkouts, in turns with this one's, in one run.

Each checkout runs with this environment's packages, and with one shard and the daemon's defaults. The rate is
that of catching up with a backlog, unless `--over-a-tick` asks for the minute that ends as a tick closes.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import mean

from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from tests.benchmarks.daemon import AMPLE, sides, throughput
from tests.benchmarks.daemon.workload import Workload, as_records
from tests.broker import any_broker
from tests.raw_kafka import CLIENTS

HERE = Path(__file__).parents[2]
#: The seconds for which a rate is measured, unless that is over a tick.
SECONDS = 15


def environment(checkout):
    return {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}


def tick_seconds(checkout):
    """By that checkout's own benchmark."""
    command = [sys.executable, "-m", "tests.benchmarks", "shard_tick"]
    table = subprocess.check_output(command, cwd=checkout, env=os.environ | environment(checkout), text=True)
    return float(re.search(r"tick at 1,000,000 users[^|]*\| ([\d.]+) s", table)[1])


def rates(checkouts, options):
    """Each measurement's name, its checkout, and the records read and written a second."""
    tick = Settings().tick
    seconds = 2 * tick // SECOND + 10 if options.over_a_tick else 2 * SECONDS
    with tempfile.TemporaryDirectory() as scratch, any_broker() as broker:
        work = Workload(broker.address, Path(scratch), crowd=1, tick=tick)
        records = as_records(work.events(AMPLE["librdkafka"] * seconds))
        backlog = work.topic(records)
        with sides.bare_loop(work, backlog, "librdkafka") as warming:
            warming.rates(5)
        for number in range(options.rounds):
            for client in options.clients:
                for checkout in checkouts[:: -1 if number % 2 else 1]:
                    env, some = environment(checkout), records[: AMPLE[client] * seconds]
                    if options.over_a_tick:
                        rate = throughput(work, some, client, tick // SECOND, env=env)[0]
                    else:
                        with sides.daemon(work, backlog, client, env=env) as daemon:
                            rate = daemon.rates(SECONDS)[0]
                    yield f"Records a second on {client}", checkout, rate
            if options.over_a_tick:
                with sides.quix(work, backlog) as quix:
                    yield "Records a second in Quix Streams", HERE, quix.rates(SECONDS)[0]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.beside", description=__doc__)
    parser.add_argument("checkouts", nargs="+", type=Path)
    parser.add_argument("--clients", nargs="*", choices=CLIENTS, default=CLIENTS)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--over-a-tick", action="store_true", help="and beside Quix Streams")
    parser.add_argument("--no-tick", action="store_true", help="leave out the million-user tick")
    options = parser.parse_args()
    checkouts, results = [*(path.resolve() for path in options.checkouts), HERE], defaultdict(list)
    for what, checkout, rate in rates(checkouts, options) if options.clients else ():
        print(f"{what}, {checkout.name}: {rate:,.0f}", file=sys.stderr)
        results[what, checkout].append(rate)
    for checkout in checkouts * (0 if options.no_tick else options.rounds):
        results["Seconds a tick", checkout].append(tick_seconds(checkout))
    print("| What | Checkout | Each round | Mean | Beside the first checkout |\n|---|---|---|---|---|")
    for (what, checkout), values in results.items():
        ratio = f"{mean(values) / mean(first):.2f}" if (first := results.get((what, checkouts[0]))) else ""
        rounds = ", ".join(f"{value:.6g}" for value in values)
        print(f"| {what} | {checkout.name} | {rounds} | {mean(values):.6g} | {ratio} |")


if __name__ == "__main__":
    main()
