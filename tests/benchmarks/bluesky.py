"""`prebunk-bluesky read` on one core, as a real process with its defaults, fed by a relay on loopback.

The frames are made up. Nearly every one is from an account never seen before, which is what would make
memory grow. The database already has a horizon's worth of follows.
"""

import asyncio
import os
import random
import re
import time
from contextlib import closing, contextmanager
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp
import libipld
from aiohttp import web

from scheduler.bluesky.names import FOLLOW, LIKE, POST
from scheduler.bluesky.store import Store
from tests.bluesky import wire
from tests.bluesky.running import Command, eventually
from tests.broker import free_port

CLAIMS, KINDS = 10_000, 1_000
#: Stand-ins, which the relay replaces in each frame by values of the same length.
SEQ, NAME = 0x7EEDFACE, "n" * 24
FIRST = 1 << 20


def name(number: int) -> str:
    return f"{number:024}"


def templates() -> list[bytes]:
    """Of a hundred: 60 likes, 12 posts (4 with a link), 12 reposts, 10 follows and 6 deletions."""
    chance = random.Random(1)

    def node() -> bytes:
        def link() -> bytes:
            return wire.cid(chance.randbytes(8))

        entries = [{"k": chance.randbytes(9), "p": 22, "t": link(), "v": link()} for _ in range(5)]
        return libipld.encode_dag_cbor({"e": entries, "l": link()})

    def operation(number: int):
        key, other, place = f"{number:013}", name(number), number % 100
        if place < 60:
            return wire.like(key, wire.uri(other, key))
        if place < 68:
            return wire.post(key, text="word " * 30)
        if place < 72:
            # One frame in a thousand is a share.
            link = f"https://{'rumours' if number == 68 else 'news'}.example/2026/{number}?utm_source=app"
            return wire.post(key, link, "word " * 30, embed=wire.card(link))
        if place < 84:
            return wire.repost(wire.uri(other, key), key)
        return wire.follow(other, key) if place < 94 else wire.delete((LIKE, FOLLOW, POST)[place % 3], key)

    return [wire.commit(SEQ, NAME, operation(n), tree=[node() for _ in range(8)]) for n in range(KINDS)]


def relay(port: int, count: int, watched: int) -> None:
    parts = [(frame, frame.index(SEQ.to_bytes(4)), frame.index(NAME.encode())) for frame in templates()]

    async def stream(request):
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        for number in range(count if "cursor" in request.query else 1):  # `read` first looks for the newest.
            template, seq_at, name_at = parts[number % KINDS]
            frame = bytearray(template)
            frame[seq_at : seq_at + 4] = (FIRST + number).to_bytes(4)
            # One frame in 19 is from an account within the horizon.
            frame[name_at : name_at + 24] = name(FIRST + number if number % 19 else number % watched).encode()
            await socket.send_bytes(frame)
        await socket.receive()
        return socket

    application = web.Application()
    application.router.add_get("/xrpc/com.atproto.sync.subscribeRepos", stream)
    web.run_app(application, host="127.0.0.1", port=port, print=None, shutdown_timeout=0.1)


@contextmanager
def relaying(count: int, watched: int):
    port = free_port()
    process = get_context("spawn").Process(target=relay, args=(port, count, watched))
    process.start()
    try:
        yield port
    finally:
        process.kill()
        process.join()


def fill(database: Path, watched: int) -> None:
    """Accounts one hop from a guarded user, with 100 follows each."""
    with closing(Store(database)) as store, store.transaction():
        users = [wire.did(name(number)) for number in range(watched)]
        store.executemany("INSERT INTO accounts (user, hops, due) VALUES (?, 1, NULL)", zip(users))
        follows = (
            (user, f"k{n:012}", users[(i + 7 * n + 1) % watched])
            for i, user in enumerate(users)
            for n in range(100)
        )
        store.executemany("INSERT INTO follows VALUES (?, ?, ?, 0)", follows)


def sample(command: Command) -> tuple[float, float, float, float]:
    """Frames, the wall clock, CPU seconds and resident MiB."""
    text = command.probe("/metrics")[1]
    names = ("prebunk_bluesky_frames_total", "process_cpu_seconds_total", "process_resident_memory_bytes")
    frames, cpu, memory = (float(re.search(rf"(?m)^{metric} (.*)", text)[1]) for metric in names)
    return frames, time.perf_counter(), cpu, memory / 2**20


async def only_decoding(port: int, count: int) -> float:
    """Frames a CPU second of a client that opens every frame's records, and does nothing with them."""
    address = f"ws://127.0.0.1:{port}/xrpc/com.atproto.sync.subscribeRepos?cursor=0"
    async with aiohttp.ClientSession() as session, session.ws_connect(address) as stream:
        started = time.process_time()
        for _ in range(count):
            libipld.decode_car(libipld.decode_dag_cbor_multi(await stream.receive_bytes())[1]["blocks"])
        return count / (time.process_time() - started)


def measure(quick: bool) -> list[tuple[str, float, float, str]]:
    count, watched = (100_000, 200) if quick else (2_000_000, 5_000)
    with TemporaryDirectory() as temporary, relaying(count, watched) as port:
        folder = Path(temporary)
        lines = (f"c{number},Title,https://rumours.example/2026/{number}\n" for number in range(CLAIMS))
        (folder / "catalogue.csv").write_text("claim,title,appearances\n" + "".join(lines))
        fill(folder / "bridge.db", watched)
        options = {"relay": f"ws://127.0.0.1:{port}", "plc": f"http://127.0.0.1:{port}", "feed": wire.FEED}
        with Command(
            folder, "read", catalogue=folder / "catalogue.csv", database=folder / "bridge.db", **options
        ) as read:
            os.sched_setaffinity(read.process.pid, {max(os.sched_getaffinity(0))})

            def reached(frames: int):
                time.sleep(0.2)
                return found if (found := sample(read))[0] >= frames else None

            early = eventually(lambda: reached(count // 10), "the first tenth", 600)
            late = eventually(lambda: reached(count), "the last frame", 600)
            assert (read.metric("unreadable_frames_total"), read.stop()) == (0, 0)
            assert sum("claim" in event for event in read.events) == count // KINDS
        frames, seconds, cpu, _ = (after - before for before, after in zip(early, late, strict=True))
        plain = asyncio.run(only_decoding(port, count // 10))
    return [
        ("Firehose frames a CPU second, beside only decoding each in full", frames / cpu, plain, "/s"),
        ("Firehose frames a second on one core, beside the same", frames / seconds, plain, "/s"),
        (f"`read`'s memory after {count:,} frames, beside after a tenth", late[3], early[3], "MiB"),
    ]
