"""Reading files and decoding messages, beside another checkout of the project.

    python -m tests.benchmarks.reading CHECKOUT [--quick]

Each figure is the least CPU time of several turns, taken in alternation with the other checkout's.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

ROOT = Path(__file__).parents[2]
TURNS = 3
#: Run in each checkout. It finds the readers by name, since their modules may have moved.
_MEASURE = """
import gc, importlib, json, sys, time
from pathlib import Path

def find(name, folder):
    file = next((p for p in Path(folder).rglob("*.py") if f"{name}" in p.read_text()), None)
    return file and importlib.import_module(".".join(file.with_suffix("").parts))

def decoding(path):
    module = find("class Message(", "scheduler/transport")
    messages = [module.Message(0, 0, 0, line) for line in path.read_bytes().splitlines()[:200_000]]
    as_run = module.Messages.of if hasattr(module, "Messages") else list
    polls = [as_run(messages[n : n + 1000]) for n in range(0, len(messages), 1000)]
    if module := find("class MessageDecoder", "scheduler/service"):
        decode = module.MessageDecoder(module.EventDecoder(), dates_by_timestamp=True).decode
    else:
        one = find("def decode(message", "scheduler/service").decode
        decode = lambda poll: [one(message) for message in poll]
    return lambda: sum(len(decode(poll)) for poll in polls)

seconds = []
for name, path in json.loads(sys.argv[1]):
    read = getattr(find(f"def {name}(", "scheduler/formats"), name) if name != "decode" else None
    work = (lambda: read(Path(path))) if read else decoding(Path(path))
    times = []
    for _ in range(2):
        gc.collect()
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    seconds.append(min(times))
print(json.dumps(seconds))
"""


def write_files(folder: Path, edges: int) -> None:
    rng, users, shares = np.random.default_rng(1), edges // 10, edges // 5
    pairs = rng.permutation(np.unique(rng.integers(0, users, edges) * users + rng.integers(0, users, edges)))
    ends = [end[pairs // users != pairs % users] for end in np.divmod(pairs, users)]
    names = pa.array([f"user{number}" for number in range(users)])
    stamps = np.datetime_as_string(np.datetime64("2026-01-01T00:00:00") + np.arange(shares), timezone="UTC")
    tables = {
        "numbers": pa.table(dict(zip(("follower", "followee"), ends, strict=True))),
        "names": pa.table({"follower": names.take(ends[0]), "followee": names.take(ends[1])}),
        "chances": pa.table(
            {
                "follower": names.take(ends[0]),
                "followee": names.take(ends[1]),
                "probability": rng.random(len(ends[0])).round(4),
            }
        ),
        "events": pa.table(
            {
                "user": names.take(rng.integers(0, users, shares)),
                "claim": [f"c{number}" for number in rng.integers(0, 200, shares)],
                "time": stamps,
            }
        ),
    }
    for name, table in tables.items():
        pyarrow.csv.write_csv(table, folder / f"{name}.csv", pyarrow.csv.WriteOptions(quoting_style="none"))
        pyarrow.parquet.write_table(table, folder / f"{name}.parquet")
    (folder / "events.jsonl").write_text(
        "".join(json.dumps(row) + "\n" for row in tables["events"].to_pylist())
    )


def seconds(checkout: Path, folder: Path, jobs: list[tuple[str, str]]) -> list[float]:
    command = [
        sys.executable,
        "-c",
        _MEASURE,
        json.dumps([(name, str(folder / file)) for name, file in jobs]),
    ]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.reading", description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see that it runs")
    options = parser.parse_args()
    graphs = ["numbers", "names", "chances"]
    shared = [("read_graph", f"{name}.csv") for name in graphs]
    shared += [("read_events", "events.csv"), ("read_events", "events.jsonl"), ("decode", "events.jsonl")]
    own = [("read_graph", f"{name}.parquet") for name in graphs]
    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name), 500_000 if options.quick else 5_000_000)
        turns = [
            seconds(ROOT, folder, shared + own) + seconds(options.checkout.resolve(), folder, shared)
            for _ in range(TURNS)
        ]
    least = np.min(turns, axis=0)
    besides = [*least[len(shared + own) :], *least[: len(own)]]
    print("| What | Ours | Beside | Ratio |\n|---|---|---|---|")
    for job, ours, beside in zip(shared + own, least, besides, strict=False):
        what = f"{job[0]} of {job[1]}, beside {'its CSV' if job in own else 'the other checkout'}"
        print(f"| {what} | {ours:.3g} s | {beside:.3g} s | {ours / beside:.2f} |")


if __name__ == "__main__":
    main()
