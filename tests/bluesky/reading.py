"""The parts of `read` between a frame and the outbox, without a process."""

import json

from scheduler.bluesky.read.frames import Decoder
from scheduler.bluesky.read.graph import Graph
from scheduler.bluesky.read.tracker import Tracker
from scheduler.core.events import Content
from scheduler.core.units import DAY
from scheduler.formats.links import Appearances
from tests.bluesky import wire

APPEARANCES = Appearances(
    {"masts": Content(appearances=(wire.MASTS,)), "lemons": Content(appearances=(wire.LEMONS,))}
)


def brief(event):
    """Such as `follow ana ben`."""
    names = (event[field] for field in ("user", "follower", "followee", "claim") if field in event)
    return " ".join([event.get("type", "share"), *(name.removeprefix("did:plc:") for name in names)])


class Reading:
    def __init__(self, store, horizon=2, keep_shares=False):
        self.store, self.graph = store, Graph(store, horizon)
        self.decoder = Decoder(wire.FEED, APPEARANCES)
        self.tracker = Tracker(store, self.graph, 30 * DAY, keep_shares)
        with store.transaction():
            self.graph.adopt_horizon(0)

    def take(self, *frames):
        """Returns the events that these cause."""
        self.tracker.apply([self.decoder.decode(frame) for frame in frames])
        return self.sent()

    def commit(self, name, *operations, **changed):
        return self.take(wire.commit(self.tracker.cursor + 1, name, *operations, **changed))

    def sent(self):
        values = self.store.column("SELECT value FROM outbox ORDER BY number")
        self.store.execute("DELETE FROM outbox")
        return [brief(json.loads(value)) for value in values]
