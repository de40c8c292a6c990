"""The daemon's process, when whoever reads its standard output goes away or stops reading."""

import json
import re
import subprocess
from contextlib import contextmanager

from tests.service.operating import COMMAND, Process, get

FOLLOWERS = 3_000


@contextmanager
def writing_a_fan_out(folder):
    """Its deliveries do not fit into the pipe."""
    graph = folder / "star.csv"
    graph.write_text("follower,followee\n" + "".join(f"u{n},ann\n" for n in range(FOLLOWERS)))
    command, pipe = [*COMMAND, "run", "--graph", graph, "--http", "127.0.0.1:0"], subprocess.PIPE
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log) as process,
    ):
        try:
            running = Process(process, folder)
            running.send({"user": "ann", "claim": "c"})
            yield running
        finally:
            process.kill()


def test_a_closed_output_ends_the_daemon_with_the_cause(tmp_path):
    with writing_a_fan_out(tmp_path) as running:
        running.process.stdout.close()
        assert running.process.wait(180) == 1
    assert "cannot write to standard output: its reader has closed it. Deliveries written: 0." in running.log
    assert "Traceback" not in running.log


def test_a_stalled_output_fails_readiness_and_a_stop_says_what_was_not_written(tmp_path):
    with writing_a_fan_out(tmp_path) as running:
        running.until(lambda: get(running.address, "/readyz") == (503, "the output is not being read\n"))
        running.process.terminate()
        assert running.process.wait(180) == 1
        lines = running.process.stdout.read().splitlines()
    said = re.search(
        r"taken nothing for \d+ s. Deliveries written: (\d+). Not written: at least (\d+)", running.log
    )
    assert len({json.loads(line)["user"] for line in lines}) == int(said[1])
    assert 0 < int(said[2]) <= FOLLOWERS - len(lines)
