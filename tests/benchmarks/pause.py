"""A pause in the middle of a share by a user with a million followers, on real Kafka with two processes.

Both processes are then killed and started again. It fails unless the pause holds, and unless each follower
has one prebunk after the resume.
"""

import tempfile
import time
import uuid
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from scheduler.core.events import ALL_CLAIMS, Pause, Resume, Share
from scheduler.formats.messages.codec import encode_event
from scheduler.service.clocks.base import now
from tests.broker import any_broker
from tests.raw_kafka import CLIENTS, raw_producer
from tests.service.hosting import wired
from tests.service.operating import daemon, eventually


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    fans, rows = 200_000 if quick else 1_000_000, []
    with tempfile.TemporaryDirectory() as scratch, any_broker() as broker:
        folder = Path(scratch)
        (folder / "graph.csv").write_text("follower,followee\n" + "".join(f"{n},star\n" for n in range(fans)))
        for client in CLIENTS:
            stopped, resumed = _run(
                wired(broker.address, f"bench-{uuid.uuid4().hex[:12]}"), folder, client, fans
            )
            about = f"From a pause to the last delivery on {client}, beside the time to serve the rest"
            rows.append((about, stopped, resumed, "s"))
    return rows


def _run(topology, folder, client, fans):
    def send(event):
        producer.send(topology.input_topic, encode_event(event)).get()

    def total(name):
        return sum(process.metric(f"prebunk_{name}") for process in processes)

    with closing(raw_producer(topology.cluster)) as producer:
        with _two_processes(topology, folder, client) as processes:
            send(Share("star", "x", now()))
            eventually(lambda: total("deliveries_total") > fans // 10)
            send(Pause(ALL_CLAIMS, paused_at := now()))
            eventually(lambda: total("pauses") == 2 and not total("owed_deliveries"))
            time.sleep(3)
            before, last_written = _output(topology)
        with _two_processes(topology, folder, client) as processes:
            time.sleep(3)
            if len(before) >= fans or len(_output(topology)[0]) != len(before):
                raise RuntimeError("the pause did not hold")
            send(Resume(ALL_CLAIMS, resumed_at := now()))
            eventually(lambda: total("deliveries_total") >= fans - len(before))
            time.sleep(2)
            users, end = _output(topology)
    if not len(users) == len(set(users)) == fans:
        raise RuntimeError(f"{len(users)} deliveries went to {len(set(users))} of {fans} followers")
    return max(last_written - paused_at, 0) / 1e6, (end - resumed_at) / 1e6


@contextmanager
def _two_processes(topology, folder, client):
    """They are killed at the end."""
    options = [
        "--graph",
        folder / "graph.csv",
        "--graph-cache",
        "off",
        "--shards",
        2,
        "--http",
        "127.0.0.1:0",
    ]
    options += ["--bootstrap-servers", topology.cluster.bootstrap_servers, "--kafka-client", client]
    options += ["--group", topology.group, "--input-topic", topology.input_topic]
    options += ["--output-topic", topology.output_topic]
    with ExitStack() as stack:
        processes = [stack.enter_context(daemon(folder / name, *options)) for name in "ab"]
        eventually(
            lambda: all(each.until(lambda e=each: e.metric("prebunk_shard_owned")) == 1 for each in processes)
        )
        for process in processes:
            process.until_ready()
        yield processes


def _output(topology):
    """The committed deliveries' users, and when the last was written."""
    users, last = [], 0
    with closing(topology.cluster.client.consumer(topology.output_topic)) as consumer:
        ends = consumer.end_offsets(range(2))
        consumer.assign(dict.fromkeys(ends, 0))
        while any(consumer.position(number) < end for number, end in ends.items()):
            for batch in consumer.poll(0.1, size=50_000):
                users += [message.key for message in batch]
                last = max(last, int(batch.timestamps.max()))
    return users, last
