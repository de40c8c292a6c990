"""The SQLite file that `setup`, `read` and `serve` share.

Each process uses it from one thread, and never awaits inside a transaction: the others wait for that lock.
"""

import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from scheduler.core.errors import InputError
from scheduler.core.events import Event
from scheduler.formats.messages.codec import encode_record

VERSION = 2
_APPLICATION = int.from_bytes(b"PBsk")
#: Seconds to wait for another process's transaction.
_LOCK_TIMEOUT = 120

_SCHEMA = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;

-- A feed shows a claim if it has a post, is in the catalogue, and was never retracted.
CREATE TABLE claims (
    claim TEXT PRIMARY KEY, post TEXT, listed INTEGER DEFAULT 0, retracted INTEGER DEFAULT 0
) WITHOUT ROWID;

-- Whoever has a row here is guarded. A deletion names only a record's key, so keys are kept.
CREATE TABLE likes (user TEXT, key TEXT, PRIMARY KEY (user, key)) WITHOUT ROWID;

-- The accounts whose follows are kept: fewer than `horizon` hops from a guarded user.
CREATE TABLE accounts (
    user TEXT PRIMARY KEY, hops INTEGER,
    -- Their fetching: which time round it is, when it goes on (NULL if done), and how far it has got.
    round INTEGER DEFAULT 0, due REAL DEFAULT 0, failures INTEGER DEFAULT 0,
    server TEXT, page TEXT, pages INTEGER DEFAULT 0
) WITHOUT ROWID;
CREATE INDEX waiting ON accounts (hops, due) WHERE due IS NOT NULL;

CREATE TABLE follows (
    user TEXT, key TEXT, followee TEXT, round INTEGER, PRIMARY KEY (user, key)
) WITHOUT ROWID;
CREATE INDEX followers ON follows (followee, user);

-- Matched posts, by a hash of their address, with when each was last shared.
CREATE TABLE posts (post BLOB, claim TEXT, time INTEGER, PRIMARY KEY (post, claim)) WITHOUT ROWID;

-- Only with --restate.
CREATE TABLE shares (user TEXT, claim TEXT, time INTEGER, latest INTEGER, UNIQUE (user, claim));

-- Events that are decided, and not yet known to have left.
CREATE TABLE outbox (number INTEGER PRIMARY KEY, key BLOB, value BLOB);

CREATE TABLE deliveries (
    number INTEGER PRIMARY KEY, user TEXT, claim TEXT, id TEXT, time INTEGER, UNIQUE (user, claim)
);

CREATE TABLE offsets (topic TEXT, part INTEGER, next INTEGER, PRIMARY KEY (topic, part)) WITHOUT ROWID;
"""
_TO_VERSION_2 = """
-- The date that each guarded user's `guard` was sent with.
CREATE TABLE opt_ins (user TEXT PRIMARY KEY, time INTEGER) WITHOUT ROWID;

-- A claim's post in each language. `claims` has the one for readers of any other.
CREATE TABLE versions (claim TEXT, language TEXT, post TEXT, PRIMARY KEY (claim, language)) WITHOUT ROWID;
ALTER TABLE deliveries ADD COLUMN language TEXT;

-- Version 1 kept no date of any choice. None was made later than now.
INSERT INTO opt_ins SELECT DISTINCT user, strftime('%s') * 1000000 FROM likes;
INSERT INTO facts SELECT 'chosen_at', strftime('%s') * 1000000 FROM facts WHERE name = 'cursor';
INSERT INTO facts SELECT 'left_at', value FROM facts WHERE name = 'chosen_at';
"""


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.exists():
            path.touch(0o600)  # It holds personal data. SQLite gives its side files the same mode.
        try:
            self._db = sqlite3.connect(path, _LOCK_TIMEOUT, isolation_level=None)
            self.execute, self.executemany = self._db.execute, self._db.executemany
            self.close = self._db.close
            self._prepare()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path}: cannot be used as the bridge's database: {error}") from None

    def _prepare(self) -> None:
        self.execute("PRAGMA secure_delete = ON")
        with self.transaction():
            if not self.value("SELECT count(*) FROM sqlite_master"):
                self.execute(f"PRAGMA application_id = {_APPLICATION}")
            if self.value("PRAGMA application_id") != _APPLICATION:
                raise InputError(f"{self.path}: this is another program's database")
            if (found := self.value("PRAGMA user_version")) > VERSION:
                raise InputError(
                    f"{self.path}: it has version {found}, and this release reads up to {VERSION}"
                )
            for version, script in enumerate((_SCHEMA, _TO_VERSION_2)[found:], found + 1):
                for statement in (*script.split(";"), f"PRAGMA user_version = {version}"):
                    self.execute(statement)
        deadline = time.monotonic() + _LOCK_TIMEOUT
        while True:
            try:
                self.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                # If two processes start on a new file at once, SQLite refuses one of them without waiting.
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.05)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.execute("BEGIN IMMEDIATE")
        with self._db:
            yield

    @contextmanager
    def exclusive(self, command: str) -> Iterator[None]:
        """Keep a second `command` off this database. The lock goes with the process, however that ends."""
        with closing(sqlite3.connect(f"{self.path.resolve()}-{command}", 1, isolation_level=None)) as lock:
            try:
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError:
                raise InputError(f"{self.path}: another `prebunk-bluesky {command}` is using it") from None
            yield

    def value(self, query: str, *arguments: object) -> Any:
        """The first column of the first row, or None."""
        row = self.execute(query, arguments).fetchone()
        return row[0] if row else None

    def column(self, query: str, *arguments: object) -> list[Any]:
        return [row[0] for row in self.execute(query, arguments)]

    def scrub(self) -> None:
        """Deleted rows are overwritten in the file, but live on in its log until that is emptied."""
        self.execute("PRAGMA busy_timeout = 100")  # A backup may be reading. The next call will do.
        self.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self.execute(f"PRAGMA busy_timeout = {_LOCK_TIMEOUT * 1000}")

    def fact(self, name: str) -> Any:
        return self.value("SELECT value FROM facts WHERE name = ?", name)

    def set_fact(self, name: str, value: str | int) -> None:
        self.execute("REPLACE INTO facts VALUES (?, ?)", (name, value))

    def given_or_stored(self, option: str, given: str | None) -> str:
        if found := given or self.fact(option):
            return str(found)
        raise InputError(f"--{option} is required, since `setup` has not stored it in {self.path}")

    def bind_feed(self, given: str | None) -> str:
        """The feed's address. A database serves one feed for life: its people agreed to no other."""
        with self.transaction():
            feed, stored = self.given_or_stored("feed", given), self.fact("feed")
            if stored not in (None, feed):
                raise InputError(f"{self.path} belongs to the feed {stored}: give {feed} its own --database")
            self.set_fact("feed", feed)
        return feed

    def is_guarded(self, user: str) -> bool:
        return bool(self.value("SELECT 1 FROM likes WHERE user = ?", user))

    def emit(self, event: Event) -> None:
        """Have `read` send this once the transaction has committed."""
        self.execute("INSERT INTO outbox (key, value) VALUES (?, ?)", encode_record(event))

    def list_claims(self, claims: Iterable[str]) -> None:
        """The catalogue now has these claims, and no others."""
        self.execute("UPDATE claims SET listed = 0")
        self.executemany(
            "INSERT INTO claims (claim, listed) VALUES (?, 1) ON CONFLICT DO UPDATE SET listed = 1",
            ((claim,) for claim in claims),
        )

    def retract(self, claim: str) -> None:
        self.execute(
            "INSERT INTO claims (claim, retracted) VALUES (?, 1) ON CONFLICT DO UPDATE SET retracted = 1",
            (claim,),
        )
        self.execute("DELETE FROM deliveries WHERE claim = ?", (claim,))
