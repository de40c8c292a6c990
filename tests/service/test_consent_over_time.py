"""A seeded life of one group on a real broker, with real processes, checked against `ConsentModel`.

Every kind of event is mixed with retries, snapshots, SIGKILLs, restarts on other files and options, and moves
by `export` and `import`. The daemon is driven only through its command and its topics.
"""

import json
import random
import subprocess
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import permutations

import pytest

from scheduler.core.settings import Settings
from scheduler.core.units import SECOND
from scheduler.transport.kafka.clients.base import TopicPartition
from scheduler.transport.kafka.cluster import ensure_topic
from tests.service.consent_model import ConsentModel
from tests.service.hosting import Reader, produce, wired
from tests.service.operating import COMMAND, daemon, eventually
from tests.service.stored import stored_progress

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

USERS = [f"user {number}" for number in range(14)]
#: How often each kind of event is drawn.
KINDS = {"share": 30, "follow": 12, "unfollow": 8, "guard": 10, "unguard": 5, "retract": 1, "prebunk": 1}
KINDS |= {"profile": 2, "erase": 2, "pause": 1, "resume": 4}
EVENTS_PER_ROUND = 60


class Life:
    def __init__(self, kafka, name, folder, clock, seed, kinds=KINDS):
        self.rng, self.kinds, self.folder, self.stack = random.Random(seed), kinds, folder, ExitStack()
        self.topology, self.tick = wired(kafka.address, name, clock=clock), 1
        self.model, self.choices, self.last_time, self.claims = ConsentModel(USERS), [], 0, 0
        self.written, self.checked = 0, set()
        self.graphs = [self.rng.sample(list(permutations(USERS[:10], 2)), 30) for _ in range(2)]
        self.change_files()

    def change_files(self):
        rng = self.rng
        edges, users = rng.choice(self.graphs), rng.choice([None, rng.sample(USERS, 7)])
        holdout = rng.choice([0, 0, 0.5])
        (self.folder / "graph.csv").write_text(
            "follower,followee\n" + "".join(f"{a},{b}\n" for a, b in edges)
        )
        (self.folder / "users.csv").write_text("\n".join(["user", *(users or ())]))
        self.options = ["--graph", self.folder / "graph.csv", "--holdout", holdout]
        self.options += ["--users", self.folder / "users.csv"] if users else []
        self.model.restart(edges, users, holdout)

    def group_options(self):
        topology = self.topology
        return [
            *("--bootstrap-servers", topology.cluster.bootstrap_servers, "--group", topology.group),
            *("--input-topic", topology.input_topic, "--output-topic", topology.output_topic),
            *("--clock", topology.clock, "--shards", topology.shards, "--tick", f"{self.tick}s"),
        ]

    def start(self):
        quick = ["--http", "127.0.0.1:0", "--session-timeout", "4s", "--min-risk", 0.01]
        self.process = self.stack.enter_context(
            daemon(self.folder, *self.group_options(), *self.options, *quick)
        )
        self.process.until_ready()

    def stop(self):
        self.process.process.terminate()
        self.process.process.wait()
        self.stack.close()

    def new_event(self):
        rng, (user, other) = self.rng, self.rng.sample(USERS, 2)
        if self.choices and rng.random() < 0.1:
            return rng.choice(self.choices)
        [kind] = rng.choices(list(self.kinds), list(self.kinds.values()))
        self.claims += rng.random() < 0.1
        claim = f"claim {max(self.claims - rng.randrange(5), 0)}"
        if kind == "unfollow":
            user, other = rng.choice(rng.choice([*self.graphs, [(user, other), *self.model.said]]))
        fields = {
            "share": {"user": user, "claim": claim},
            "follow": {"user": user, "followee": other},
            "unfollow": {"user": user, "followee": other},
            "profile": {"user": user, "time_zone": "Asia/Tokyo"},
            "retract": {"claim": claim},
            "prebunk": {"claim": claim, "title": "Not so"},
            "pause": {"claim": rng.choice([claim, None])},
            "resume": {"claim": rng.choice([claim, *sorted(self.model.pauses, key=str)])},
        }.get(kind, {"user": user})
        event = self.dated({"type": kind, **fields})
        self.choices += [event] * (kind in ("guard", "unguard"))
        return event

    def dated(self, event):
        self.last_time = round(max(time.time(), self.last_time + 0.001), 3)
        time.sleep(0.001)
        return event | {"time": self.last_time}

    def write(self, events):
        for event in events:
            self.model.apply(event)
        produce(self.topology, [(0, json.dumps(event).encode()) for event in events])
        self.written += len(events)

    def write_a_round(self):
        self.write([self.new_event() for _ in range(EVENTS_PER_ROUND)])

    def catch_up(self):
        topology, settings = self.topology, Settings(tick=self.tick * SECOND)
        # The mark lets the event clock apply everything, and gives a restarted daemon something to commit.
        self.write([self.dated({"type": "mark"})])
        done, shards = ({0: self.written}, 0), range(topology.shards)
        self.process.until(
            lambda: all(stored_progress(topology, settings, shard) == done for shard in shards)
        )

    def check(self, *, was_a_backlog=False):
        topology = self.topology
        partitions = [TopicPartition(topology.output_topic, number) for number in range(2)]
        with closing(topology.cluster.client.probe()) as probe:
            eventually(lambda: probe.offsets(partitions, "stable") == probe.offsets(partitions, "end"))
        with closing(Reader(topology.cluster, topology.output_topic)) as reader:
            reader.read()
        new = [record for record in reader.records if (record.partition, record.offset) not in self.checked]
        self.checked.update((record.partition, record.offset) for record in new)
        is_scanned = was_a_backlog and topology.clock == "wall"
        assert self.model.faults([json.loads(r.value) for r in new], only_the_end_counts=is_scanned) == []

    # Each of the following is one round.

    def run_on(self):
        self.write_a_round()
        self.catch_up()
        self.check()

    def snapshot(self):
        """More than a MiB of new state makes every shard take one."""
        words = (self.rng.randbytes(30_000).hex() for _ in range(50))
        self.write(
            [self.dated({"type": "prebunk", "claim": f"{n}", "text": text}) for n, text in enumerate(words)]
        )
        self.run_on()

    def crash(self):
        self.write_a_round()
        time.sleep(self.rng.random() / 20)
        self.stack.close()
        self.start()
        self.catch_up()
        self.check()

    def restart_behind_on_other_files(self):
        self.stop()
        self.check()  # A tick may have sent more since the last check.
        self.change_files()
        self.write_a_round()
        filler = json.dumps(self.dated({"user": "nobody", "claim": "filler"})).encode()
        produce(self.topology, [(0, filler)] * (count := 12_000))
        self.written += count
        self.write_a_round()
        self.start()
        self.catch_up()
        self.check(was_a_backlog=True)

    def move(self):
        old, file = self.topology, self.folder / "state"
        self.stop()
        subprocess.run([*COMMAND, "export", *map(str, self.group_options()[:4]), "--out", file], check=True)
        self.topology = replace(old, group=f"{old.group}x", shards=old.shards % 2 + 1)
        self.tick = self.tick % 2 + 1
        if self.rng.random() < 0.5:
            self.topology, self.written = replace(self.topology, input_topic=f"{old.input_topic}x"), 0
            ensure_topic(old.cluster, self.topology.input_topic, 1)
        subprocess.run([*COMMAND, "import", file, *map(str, self.group_options())], check=True)
        self.start()
        self.run_on()

    def live(self, rounds):
        with self.stack:
            self.start()
            self.run_on()
            for each in rounds:
                each(self)
        assert len(self.checked) > 10 * len(rounds)


@pytest.mark.parametrize(("clock", "seed"), [("wall", 1), ("event", 2)])
def test_consent_holds_and_nobody_who_opted_in_is_dropped(kafka, unique, tmp_path, clock, seed):
    rounds = [Life.snapshot, Life.restart_behind_on_other_files] * 2 + [Life.crash, Life.move]
    random.Random(seed).shuffle(rounds)
    Life(kafka, unique, tmp_path, clock, seed).live([*rounds, Life.restart_behind_on_other_files])
