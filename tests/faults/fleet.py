"""Real `prebunk-scheduler run` processes in one group."""

import re
import signal
import subprocess
import sys
from itertools import count

from scheduler.formats.graphs import write_graph
from scheduler.formats.times import format_duration
from tests.core.worlds import graph_of
from tests.service.operating import COMMAND, eventually


class Member:
    def __init__(self, command, log):
        self._log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)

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

    def __init__(self, folder, follows, settings, wiring):
        self.members = []
        self._shards = wiring.shards
        self._logs = (folder / f"daemon-{number}.log" for number in count())
        write_graph(graph_of(follows), folder / "graph.csv")
        options = {
            "graph": folder / "graph.csv",
            "policy": settings.policy,
            "tick": format_duration(settings.tick),
            "claim-ttl": format_duration(settings.claim_ttl),
            "min-risk": settings.min_risk,
            "solver": settings.solver,
            "clock": wiring.clock,
            "bootstrap-servers": wiring.cluster.bootstrap_servers,
            "input-topic": wiring.input_topic,
            "output-topic": wiring.output_topic,
            "group": wiring.group,
            "shards": wiring.shards,
            "session-timeout": format_duration(wiring.session_timeout),
        }
        self._arguments = ["run", *(f"--{name}={value}" for name, value in options.items())]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in list(self.members):
            self.kill(member)

    def start(self, *saboteur_arguments):
        command = (sys.executable, "-m", "tests.faults.saboteur") if saboteur_arguments else COMMAND
        arguments = [*saboteur_arguments, *self._arguments, "--http=127.0.0.1:0"]
        self.members.append(Member([*command, *arguments], next(self._logs)))
        return self.members[-1]

    def kill(self, member):
        member.process.kill()
        member.process.wait()
        self.members.remove(member)

    def terminate(self, member):
        member.process.send_signal(signal.SIGTERM)
        member.process.wait()
        if member.process.returncode:
            raise RuntimeError(f"SIGTERM ended a daemon with {member.process.returncode}:\n{member.log}")
        self.members.remove(member)

    def until(self, look, what):
        def look_while_all_live():
            for member in self.members:
                if member.process.poll() is not None:
                    raise RuntimeError(f"a daemon ended with {member.process.returncode}:\n{member.log}")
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
