"""Asks a daemon's routes. It never imports the engine, so a command starts quickly."""

import json
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Any

from scheduler.admin.answers import Answer, add_counts, sort_by_reach
from scheduler.core.arrays import batches
from scheduler.core.errors import InputError
from scheduler.logs import printable
from scheduler.options.address import Address

log = logging.getLogger(__name__)

#: A daemon that listens on every interface is asked on loopback.
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}
#: Longer than the daemon itself waits, so that its own error arrives; and for routes that never wait.
_TIMEOUT_SECONDS, _SHORT_TIMEOUT_SECONDS = 60, 10
_NEVER_WAIT = "/admin/status", "/admin/applied"
_POLL_SECONDS, _NAMES_PER_REQUEST = 0.1, 40


class RefusedError(InputError):
    """The daemon answered that the request is at fault."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def request(address: Address, target: str, token: str | None, body: Answer | None = None) -> Answer:
    """GET, or POST `body`. Raises `RefusedError` if the caller is at fault, else `ConnectionError`."""
    address = address._replace(host=_LOOPBACK_OF.get(address.host, address.host))
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    timeout = _SHORT_TIMEOUT_SECONDS if target in _NEVER_WAIT else _TIMEOUT_SECONDS
    try:
        # Unlike urllib, this follows no redirect and uses no proxy, either of which would see the token.
        with closing(HTTPConnection(*address, timeout=timeout)) as connection:
            method, data = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
            connection.request(method, target, data, headers)
            response = connection.getresponse()
            text = response.read().decode(errors="replace")
        if response.status == HTTPStatus.OK:
            return {**json.loads(text)}
    except (OSError, HTTPException, ValueError, TypeError) as error:
        raise ConnectionError(
            f"no daemon answers at {address} ({printable(str(error))}). Give --http the address in its log."
        ) from None
    reason = printable(text.strip()[:500])
    if response.status < HTTPStatus.INTERNAL_SERVER_ERROR:
        raise RefusedError(response.status, reason)
    raise ConnectionError(reason)


class Group:
    """The processes of one group, asked as if they were one."""

    def __init__(self, addresses: Sequence[Address], token: str) -> None:
        """Asks each process for its status. One that does not answer is left out, with a warning."""
        self._token, statuses, failures = token, {}, []
        for address in addresses:
            try:
                statuses[address] = self._ask(address, "status")
            except ConnectionError as error:
                failures.append(error)
        if not statuses:
            raise failures[0]
        for failure in failures:
            log.warning("%s", failure)
        if len(groups := {status["group"] for status in statuses.values()}) > 1:
            raise InputError(f"these processes are of different groups: {', '.join(sorted(groups))}")
        #: A process that serves shards comes before one that stands by.
        self._addresses = sorted(statuses, key=lambda address: not statuses[address]["shards"]["answered"])
        self.status = statuses[self._addresses[0]]
        #: The address of each shard that is being served.
        self._owners = {n: address for address, each in statuses.items() for n in each["shards"]["answered"]}

    def claims(self, **asked: Any) -> Answer:
        """The first process picks the claims, and the others add their own users."""
        answer = self._ask(self._addresses[0], "claims", asked)
        rows, shards = answer["claims"], set(answer["shards"]["answered"])
        for address in dict.fromkeys(self._owners.values()):
            if (theirs := {n for n, owner in self._owners.items() if owner == address}) & shards:
                continue
            for names in batches([row["claim"] for row in rows], _NAMES_PER_REQUEST):
                more = self._ask(address, "claims", {"claims": names})
                add_counts(rows, more["claims"])
                theirs &= set(more["shards"]["answered"])
            shards |= theirs
        if asked.get("sort") == "reach":
            sort_by_reach(rows)
        return answer | self.covering(shards)

    def claim(self, name: str) -> Answer:
        """One claim's row. Raises `RefusedError`, with the nearest names, if the claim is unknown."""
        self._ask(self._addresses[0], "claim", {"claim": name})
        row: Answer = self.claims(claims=[name])["claims"][0]
        return row

    def recipients(self, claim: str) -> Iterator[Answer]:
        """Pages of `users` and `uncertain`, from every shard that is served."""
        for shard, address in sorted(self._owners.items()):
            page: Answer = {"next": ""}
            while page["next"] is not None:
                page = self._ask(
                    address, "recipients", {"claim": claim, "shard": shard, "after": page["next"]}
                )
                yield page

    def user(self, user: str) -> Answer:
        """The answer of the user's own shard if it is served, else what any other shard knows."""
        answer = self._ask(self._addresses[0], "user", {"user": user})
        if not answer["complete"] and (owner := self._owners.get(answer["shard"])):
            return self._ask(owner, "user", {"user": user})
        return answer

    def change(self, kind: str, fields: Answer, wait: float) -> Answer:
        """Have one process write the event. Then wait up to `wait` seconds for every shard to apply it."""
        written = self._ask(self._addresses[0], kind, fields)
        position, deadline = {key: written[key] for key in ("partition", "offset")}, time.monotonic() + wait
        # By shard, how many messages it is behind: 0 once it has applied the event, None if it is not served.
        behind: dict[int, int | None] = dict.fromkeys(self._owners)
        while True:
            for address in self._addresses:
                with suppress(ConnectionError):  # Its shards may move to another process.
                    answer = self._ask(address, "applied", position)
                    behind.update(zip(answer["shards"]["answered"], answer["behind"], strict=True))
            if (applied := set(behind.values()) == {0}) or time.monotonic() > deadline:
                most = max(filter(None, behind.values()), default=0 if applied else None)
                return written | {"applied": applied, "behind": most} | self.covering(set(behind))
            time.sleep(_POLL_SECONDS)

    def covering(self, shards: set[int] | None = None) -> Answer:
        """The fields of an answer from these shards, or from all that are served."""
        answered, total = sorted(self._owners if shards is None else shards), self.status["shards"]["total"]
        return {"shards": {"answered": answered, "total": total}, "complete": len(answered) == total}

    def _ask(self, address: Address, route: str, body: Answer | None = None) -> Answer:
        try:
            return request(address, f"/admin/{route}", self._token, body)
        except RefusedError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                raise InputError(
                    f"the daemon at {address} has no admin routes: start it with --admin"
                ) from None
            if error.status == HTTPStatus.UNAUTHORIZED:
                raise InputError(f"{error}: {address} was started with another admin token") from None
            raise
