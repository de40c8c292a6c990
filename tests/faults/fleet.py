"""Real `prebunk-scheduler run` processes in one group."""

import multiprocessing
import os
import re
from itertools import count

from scheduler.formats.files.graphs import write_graph
from scheduler.formats.times import format_duration
from tests.core.worlds import graph_of
from tests.service.operating import eventually


def _launch(*arguments):
    from tests.faults.launch import launch

    launch(*arguments)


class Member:
    def __init__(self, arguments, log, saboteur):
        self._log = log
        log.touch()
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.faults.launch"])
        self.process = context.Process(target=_launch, args=(arguments, log, saboteur), daemon=True)
        self.process.start()

    def signal(self, number):
        os.kill(self.process.pid, number)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def shards(self):
        """Those that its log says it is serving."""
        last = {
            shard: news for news, shard in re.findall(r"(Serving shard|Gave up shard|Shard) (\d+)", self.log)
        }
        return {int(shard) for shard, news in last.items() if news == "Serving shard"}


class Fleet:
    """As a context manager, it leaves no process behind."""

    def __init__(self, folder, follows, settings, topology):
        self.members = []
        self._shards = topology.shards
        self._logs = (folder / f"daemon-{number}.log" for number in count())
        write_graph(graph_of(follows), folder / "graph.csv")
        options = {
            "graph": folder / "graph.csv",
            "policy": settings.policy,
            "tick": format_duration(settings.tick),
            "claim-ttl": format_duration(settings.claim_ttl),
            "min-risk": settings.min_risk,
            "solver": settings.solver,
            "http": "127.0.0.1:0",
            "clock": topology.clock,
            "bootstrap-servers": topology.cluster.bootstrap_servers,
            "kafka-client": topology.cluster.choice,
            "input-topic": topology.input_topic,
            "output-topic": topology.output_topic,
            "group": topology.group,
            "shards": topology.shards,
            "session-timeout": format_duration(topology.session_timeout),
        }
        self._arguments = ["run", *(f"--{name}={value}" for name, value in options.items())]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in list(self.members):
            self.kill(member)

    def start(self, saboteur=None):
        self.members.append(Member(self._arguments, next(self._logs), saboteur))
        return self.members[-1]

    def kill(self, member):
        member.process.kill()
        member.process.join()
        self.members.remove(member)

    def terminate(self, member):
        member.process.terminate()
        member.process.join()
        if member.process.exitcode:
            raise RuntimeError(f"SIGTERM ended a daemon with {member.process.exitcode}:\n{member.log}")
        self.members.remove(member)

    def until(self, look, what):
        def look_while_all_live():
            for member in self.members:
                if not member.process.is_alive():
                    raise RuntimeError(f"a daemon ended with {member.process.exitcode}:\n{member.log}")
            return look()

        return eventually(look_while_all_live, what)

    def until_shared_by(self, members):
        """Each of these serves a shard, and between them they serve each once."""

        def shared():
            held = [member.shards for member in members]
            return all(held) and sorted(shard for shards in held for shard in shards) == [
                *range(self._shards)
            ]

        self.until(shared, "the shards to be shared out")
