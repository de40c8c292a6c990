"""A stateful fan-out with de-duplication in Quix Streams, exactly once. It runs in an environment of its own.

The input is keyed by claim, so each claim's state is local and nothing is repartitioned. The graph stands
still. It keeps printing how many records it has read and written.
"""

import sys
import threading
import time
from collections import defaultdict

import pyarrow.parquet as pq
from quixstreams import Application


def main(address, source, target, graph, state_folder):
    followers, count = defaultdict(list), 0
    edges = pq.read_table(graph)
    for follower, followee in zip(edges["follower"].to_pylist(), edges["followee"].to_pylist(), strict=True):
        followers[followee].append(follower)

    def fan_out(share, state):
        nonlocal count
        new = [user for user in followers.get(share["user"], ()) if not state.exists(user)]
        for user in new:
            state.set(user, 1)
        count += 1 + len(new)
        return [share | {"user": user, "reason": "exposed", "followee": share["user"]} for user in new]

    def report():
        while True:
            print(count, flush=True)
            time.sleep(0.1)

    app = Application(
        address,
        consumer_group=target,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        state_dir=state_folder,
        loglevel="WARNING",
    )
    shares = app.dataframe(app.topic(source)).filter(lambda event: "claim" in event)
    deliveries = shares.apply(fan_out, stateful=True).apply(lambda many: many, expand=True)
    deliveries.to_topic(app.topic(target), key=lambda delivery: delivery["user"])
    threading.Thread(target=report, daemon=True).start()
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
