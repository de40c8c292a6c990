"""One server on loopback that is relay, PLC directory and PDS, for what a real one cannot be made to do."""

import asyncio
import threading
import time
from collections import defaultdict

from aiohttp import web

from scheduler.bluesky.names import FOLLOW
from tests.bluesky import wire


class FakeNetwork:
    def __init__(self):
        #: Pairs of a number and a frame. The relay has dropped those before `oldest`.
        self.frames, self.oldest = [], 1
        #: Whether it says that a cursor is too old or too new, as a PDS does and Bluesky's relay does not.
        self.gives_notices = False
        #: By name: an account's key, and its followees by record key.
        self.keys, self.follows = defaultdict(wire.Key), defaultdict(dict)
        #: The likes that the PDS still has, as a name and a record key.
        self.likes = set()
        #: Every request, with its time.
        self.requests = []
        #: By the end of a path: a handler that answers in place of the usual one, unless it returns None.
        self.overrides = {}
        #: How many streams have begun.
        self.connections = self._epoch = 0

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        return self

    def __exit__(self, *_):
        self.hang_up()
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _start(self):
        self._runner = web.ServerRunner(web.Server(self._answer, access_log=None), shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.port = self._runner.addresses[0][1]
        self.url = self.pds = f"http://127.0.0.1:{self.port}"
        self.relay = f"ws://127.0.0.1:{self.port}"

    @property
    def seq(self):
        return self.frames[-1][0] if self.frames else 0

    def send(self, frame):
        self.frames.append((self.seq + 1, frame))

    def commit(self, name, *operations):
        self.send(wire.commit(self.seq + 1, name, *operations))

    def hang_up(self):
        self._epoch += 1

    def asked(self, ending):
        return [(when, url) for when, url in self.requests if url.path.endswith(ending)]

    def document(self, did):
        key = {"id": f"{did}#atproto", "type": "Multikey"}
        key["publicKeyMultibase"] = self.keys[did.rpartition(":")[2]].multibase
        server = {"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": self.pds}
        return {"id": did, "verificationMethod": [key], "service": [server]}

    async def _answer(self, request):
        self.requests.append((time.time(), request.rel_url))
        for ending, handler in list(self.overrides.items()):
            if request.path.endswith(ending) and (response := await handler(request)) is not None:
                return response
        query, name = request.query, request.query.get("repo", "").rpartition(":")[2]
        if request.path.endswith("subscribeRepos"):
            return await self._stream(request, int(query["cursor"]) if "cursor" in query else None)
        if request.path.endswith("listRecords"):
            return self.page(name, query.get("cursor"), int(query["limit"]))
        if request.path.endswith("getRecord"):
            if (name, query["rkey"]) in self.likes:
                return web.json_response({"uri": "at://", "value": {}})
            return web.json_response({"error": "RecordNotFound"}, status=400)
        return web.json_response(self.document(request.path[1:]))

    def page(self, name, cursor=None, limit=100):
        """Like the real one, it gives a cursor with every page that has records."""
        follows = self.follows[name]
        keys = [key for key in sorted(follows, reverse=True) if not cursor or key < cursor][:limit]
        records = [
            {"uri": f"at://{wire.did(name)}/{FOLLOW}/{key}", "value": {"subject": wire.did(follows[key])}}
            for key in keys
        ]
        return web.json_response({"records": records} | ({"cursor": keys[-1]} if keys else {}))

    async def _stream(self, request, cursor):
        socket, epoch = web.WebSocketResponse(timeout=0.1), self._epoch
        await socket.prepare(request)
        # Like indigo's relay: the frames after the cursor that it still has, and then every live one.
        place = sum(cursor is None or seq <= cursor or seq < self.oldest for seq, _ in self.frames)
        if self.gives_notices and cursor is not None:
            if cursor > self.seq:
                await socket.send_bytes(wire.frame(None, error="FutureCursor"))
                epoch = None
            elif cursor + 1 < self.oldest:
                await socket.send_bytes(wire.frame("#info", name="OutdatedCursor"))
            # The frame at the cursor comes again, as the specification allows.
            place = sum(seq < max(cursor, self.oldest) for seq, _ in self.frames)
        self.connections += 1
        try:
            while epoch == self._epoch:
                if place < len(self.frames):
                    await socket.send_bytes(self.frames[place][1])
                    place += 1
                else:
                    await asyncio.sleep(0.01)
        except ConnectionError:
            pass
        await socket.close()
        return socket
