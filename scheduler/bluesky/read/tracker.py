"""Applies frames to the store: what they change, the events that follow, and the cursor, all at once."""

from collections.abc import Generator, Iterable, Sequence
from hashlib import blake2b

from scheduler.bluesky.names import FOLLOW, LIKE, POST, record_uri
from scheduler.bluesky.process import now
from scheduler.bluesky.read import frames
from scheduler.bluesky.read.graph import Graph
from scheduler.bluesky.store import Store
from scheduler.core.errors import InputError
from scheduler.core.events import Event, Follow, Guard, Retract, Share
from scheduler.core.units import HOUR
from scheduler.formats.times import parse_time


def _hashed(uri: str) -> bytes:
    """A post's address names its author. To recognise a repost, a hash of it is enough."""
    return blake2b(uri.encode(), digest_size=16).digest()


def _time(frame: frames.Frame) -> int:
    """An event with the time of reading is better than none."""
    try:
        return parse_time(frame.time)
    except InputError:
        return now()


class Tracker:
    def __init__(self, store: Store, graph: Graph, ttl: int, keep_shares: bool) -> None:
        self._store, self._graph, self._ttl, self._keep_shares = store, graph, ttl, keep_shares
        #: The time of the latest frame. Posts expire by it, so that catching up forgets none too soon.
        self.reached = 0
        self._expired_at = 0
        if not keep_shares:
            store.execute("DELETE FROM shares")

    @property
    def cursor(self) -> int:
        """The last frame applied, or 0 if there is none in this relay's numbering."""
        return int(self._store.fact("cursor") or 0)

    def apply(self, batch: Sequence[frames.Frame]) -> None:
        with self._store.transaction():
            for frame in batch:
                if frame.actions:
                    time = _time(frame)
                    for action in frame.actions:
                        self._act(frame.user, action, time)
            if last := next((frame for frame in reversed(batch) if frame.seq), None):
                self._store.set_fact("cursor", last.seq or 0)
                if last.time:
                    self._advance_clock(min(_time(last), now()))

    def missed(self, *, start_over: bool) -> None:
        """Frames are lost. What they did to follows and likes can still be had from each account's server."""
        with self._store.transaction():
            self._graph.fetch_all_again()
            if start_over:
                self._store.set_fact("cursor", 0)
                # Old frames may now come again, among them a like that has since been taken back.
                self._store.set_fact("likes_from", self._store.fact("left_at") or 0)

    def _act(self, user: str, action: frames.Action, time: int) -> None:
        graph = self._graph
        match action:
            case frames.Reposted(uri):
                post = _hashed(uri)
                self._share(user, post, self._claims(post, time), time)
            case frames.Followed(key, followee):
                graph.follow(user, key, followee, time)
            case frames.Removed(collection, key):
                if collection == LIKE:
                    graph.unlike(user, key, time)
                elif collection == FOLLOW:
                    graph.unfollow(user, key, time)
                elif collection == POST:
                    post = _hashed(record_uri(user, POST, key))
                    self._store.execute("DELETE FROM posts WHERE post = ?", (post,))
            case frames.Posted(key, claims, quoted):
                # To quote a post of a claim is to comment on it, even with its link repeated.
                own = claims.difference(self._claims(_hashed(quoted), time) if quoted else ())
                self._share(user, _hashed(record_uri(user, POST, key)), sorted(own), time)
            case frames.Liked(key) if time >= (self._store.fact("likes_from") or 0):
                graph.like(user, key, time)
            case frames.Deleted():
                graph.delete(user, time)
            case frames.Unknown():
                graph.fetch_again(user)

    def _claims(self, post: bytes, time: int) -> list[str]:
        query = "SELECT claim FROM posts WHERE post = ? AND time >= ?"
        return self._store.column(query, post, time - self._ttl)

    def _share(self, user: str, post: bytes, claims: Iterable[str], time: int) -> None:
        store, seen = self._store, min(time, now())  # What is dated far ahead must expire all the same.
        for claim in claims:
            if store.value("SELECT retracted OR NOT listed FROM claims WHERE claim = ?", claim):
                continue
            store.emit(Share(user, claim, time))
            store.execute(
                "INSERT INTO posts VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET time = max(time, ?3)",
                (post, claim, seen),
            )
            if self._keep_shares:
                store.execute(
                    "INSERT INTO shares VALUES (?1, ?2, ?3, ?4) "
                    "ON CONFLICT DO UPDATE SET latest = max(latest, ?4)",
                    (user, claim, time, seen),
                )

    def _advance_clock(self, time: int) -> None:
        self.reached = time
        if time > self._expired_at + min(HOUR, self._ttl):
            self._expired_at = time
            self._store.execute("DELETE FROM posts WHERE time < ?", (time - self._ttl,))
            self._store.execute("DELETE FROM shares WHERE latest < ?", (time - self._ttl,))


def restated(store: Store) -> Generator[Event, None, None]:
    """Events that bring a daemon from nothing to where the stored ones would have."""
    time = now()
    yield from (Retract(claim, time) for claim in store.column("SELECT claim FROM claims WHERE retracted"))
    # With its first date, a `guard` cannot undo an opt-out that the daemon has had from elsewhere since.
    likers = store.execute("SELECT DISTINCT user, time FROM likes LEFT JOIN opt_ins USING (user)")
    yield from (Guard(user, date or time) for user, date in likers)
    follows = store.execute("SELECT user, followee FROM follows")
    yield from (Follow(user, followee, time) for user, followee in follows)
    yield from (Share(*row) for row in store.execute("SELECT user, claim, time FROM shares ORDER BY rowid"))
