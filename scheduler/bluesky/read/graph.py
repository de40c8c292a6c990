"""Who is guarded, and the follows within the horizon of someone who is.

An account's `hops` is its distance from the nearest guarded user. Its follows are kept, and told to the
daemon, exactly while that is less than the horizon. Every method must be called inside a transaction.
"""

from collections import deque
from collections.abc import Iterable

from scheduler.bluesky.process import now
from scheduler.bluesky.store import Store
from scheduler.core.events import Erase, Follow, Guard, Unfollow, Unguard

_FETCH_AGAIN = "UPDATE accounts SET round = round + 1, due = 0, server = NULL, page = NULL, pages = 0"


class Graph:
    def __init__(self, store: Store, horizon: int) -> None:
        self._store, self._horizon = store, horizon
        #: For each account with a page of follows on its way: the keys that have changed since it was asked
        #: for, about which the page may be wrong. An account is taken out if the whole page is of no use.
        self.changed_during_fetch: dict[str, set[str]] = {}

    def adopt_horizon(self, time: int) -> None:
        """Widen or narrow what an earlier run kept."""
        store = self._store
        if store.fact("horizon") not in (None, self._horizon):
            everyone = store.column("SELECT user FROM accounts UNION SELECT followee FROM follows")
            self._update_hops(everyone, time)
        store.set_fact("horizon", self._horizon)

    def like(self, user: str, key: str, time: int) -> None:
        store = self._store
        is_new = not store.is_guarded(user)
        store.execute("INSERT OR IGNORE INTO likes VALUES (?, ?)", (user, key))
        if is_new:
            store.emit(guard := Guard(user, self._date_choice(time)))
            store.execute("REPLACE INTO opt_ins VALUES (?, ?)", (user, guard.time))
            self._update_hops([user], time)

    def unlike(self, user: str, key: str, time: int) -> None:
        store = self._store
        was_ours = store.execute("DELETE FROM likes WHERE user = ? AND key = ?", (user, key)).rowcount
        if was_ours and not store.is_guarded(user):
            store.emit(Unguard(user, self._date_opt_out(time)))
            store.execute("DELETE FROM opt_ins WHERE user = ?", (user,))
            store.execute("DELETE FROM deliveries WHERE user = ?", (user,))
            self._update_hops([user], time)
            if not store.value("SELECT 1 FROM follows WHERE followee = ?", user):
                store.execute("DELETE FROM shares WHERE user = ?", (user,))

    def follow(self, user: str, key: str, followee: str, time: int) -> None:
        store = self._store
        account = store.execute("SELECT hops, round FROM accounts WHERE user = ?", (user,)).fetchone()
        if account is None:
            return
        if self._followee(user, key) != followee:
            self.unfollow(user, key, time)
        if followee == user:
            return
        self._touch(user, key)
        is_new = not self._follows(user, followee)
        store.execute("REPLACE INTO follows VALUES (?, ?, ?, ?)", (user, key, followee, account[1]))
        if is_new:
            store.emit(Follow(user, followee, time))
            if account[0] + 1 < self._horizon:
                self._update_hops([followee], time)

    def unfollow(self, user: str, key: str, time: int) -> None:
        self._touch(user, key)
        if (followee := self._followee(user, key)) is None:
            return
        self._store.execute("DELETE FROM follows WHERE user = ? AND key = ?", (user, key))
        if not self._follows(user, followee):  # There may be a second record of the same follow.
            self._store.emit(Unfollow(user, followee, time))
            if self._hops(followee):
                self._update_hops([followee], time)

    def delete(self, user: str, time: int) -> None:
        """Remove every trace of an account, others' follows of it too, and have the daemon do the same."""
        store = self._store
        for key in store.column("SELECT key FROM likes WHERE user = ?", user):
            self.unlike(user, key, time)
        follows = store.execute("SELECT user, key FROM follows WHERE followee = ?", (user,)).fetchall()
        for follower, key in follows:
            self.unfollow(follower, key, time)
        store.execute("DELETE FROM shares WHERE user = ?", (user,))
        # The daemon may hold shares by anyone, and we keep no list of whose were sent.
        store.emit(Erase(user, self._date_opt_out(time)))

    def fetch_again(self, user: str) -> None:
        self._store.execute(f"{_FETCH_AGAIN} WHERE user = ?", (user,))
        self.changed_during_fetch.pop(user, None)

    def fetch_all_again(self) -> None:
        self._store.execute(_FETCH_AGAIN)
        self.changed_during_fetch.clear()

    def _date_choice(self, time: int) -> int:
        """A date later than every earlier choice's. The daemon ignores a `guard` dated before an opt-out.

        A frame's own time will not do: it is by the clock of the account's server, which may say anything.
        """
        date: int = max(min(time, now()), (self._store.fact("chosen_at") or 0) + 1)
        self._store.set_fact("chosen_at", date)
        return date

    def _date_opt_out(self, time: int) -> int:
        self._store.set_fact("left_at", max(min(time, now()), self._store.fact("left_at") or 0))
        return self._date_choice(time)

    def _update_hops(self, users: Iterable[str], time: int) -> None:
        """Work out these accounts' hops again, and then those of whoever that may move.

        Accounts that follow only each other push each other outwards, until they drop over the horizon.
        """
        store, waiting = self._store, deque(users)
        while waiting:
            user = waiting.popleft()
            before, hops = self._hops(user), self._distance(user)
            if hops == before:
                continue
            followees = store.column("SELECT DISTINCT followee FROM follows WHERE user = ?", user)
            if hops is None:
                store.execute("DELETE FROM accounts WHERE user = ?", (user,))
                store.execute("DELETE FROM follows WHERE user = ?", (user,))
                self.changed_during_fetch.pop(user, None)
                for followee in followees:
                    store.emit(Unfollow(user, followee, time))
            else:
                store.execute(
                    "INSERT INTO accounts (user, hops) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET hops = ?2",
                    (user, hops),
                )
            if any(own is not None and own + 1 < self._horizon for own in (before, hops)):
                waiting += followees

    def _distance(self, user: str) -> int | None:
        """None if the account's follows are not within the horizon."""
        if self._store.is_guarded(user):
            return 0
        query = "SELECT min(hops) + 1 FROM follows JOIN accounts USING (user) WHERE followee = ?"
        hops: int | None = self._store.value(query, user)
        return hops if hops is not None and hops < self._horizon else None

    def _hops(self, user: str) -> int | None:
        hops: int | None = self._store.value("SELECT hops FROM accounts WHERE user = ?", user)
        return hops

    def _followee(self, user: str, key: str) -> str | None:
        query = "SELECT followee FROM follows WHERE user = ? AND key = ?"
        followee: str | None = self._store.value(query, user, key)
        return followee

    def _follows(self, user: str, followee: str) -> bool:
        query = "SELECT 1 FROM follows INDEXED BY followers WHERE followee = ? AND user = ?"
        return bool(self._store.value(query, followee, user))

    def _touch(self, user: str, key: str) -> None:
        if user in self.changed_during_fetch:
            self.changed_during_fetch[user].add(key)
