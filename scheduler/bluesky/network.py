"""Requests to other people's servers: only to public addresses, of bounded size, and within rate limits."""

import asyncio
import errno
import logging
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from importlib.metadata import version
from ipaddress import IPv6Address, ip_address, ip_network
from typing import Any, Self, TypeVar

import aiohttp
import msgspec
from yarl import URL

log = logging.getLogger(__name__)
_Answer = TypeVar("_Answer")

USER_AGENT = f"prebunk-bluesky/{version('prebunk-scheduler')}"
#: Seconds between requests to one server. Hosted ones allow 3,000 in five minutes.
PACE = 0.1
_TIMEOUT = 20
_MAX_BYTES = 4 << 20
_USUAL_PAUSE, _LONGEST_PAUSE = 60, 86_400
_NAT64 = ip_network("64:ff9b::/96")


class RemoteError(ConnectionError):
    """A server gave no usable answer. The text names the server, and never an account."""

    def __init__(self, text: str, status: int | None = None, name: str | None = None) -> None:
        super().__init__(text)
        #: The HTTP status and the protocol's name for the error, if the server did answer.
        self.status, self.name = status, name


class BusyError(RemoteError):
    """The server's rate limit allows no request before `until`, in Unix seconds."""

    def __init__(self, host: str, until: float) -> None:
        super().__init__(f"{host} allows no request for {until - time.time():.0f} s")
        self.until = until


class _Refusal(msgspec.Struct):
    error: str | None = None
    message: str | None = None


def is_public(host: str) -> bool:
    """Whether an IP address is out on the Internet, also when an IPv6 address wraps an IPv4 one."""
    address = ip_address(host)
    if isinstance(address, IPv6Address):
        if address.is_site_local:
            return False
        translated = ip_address(address.packed[-4:]) if address in _NAT64 else None
        address = address.ipv4_mapped or address.sixtofour or translated or address
    return address.is_global and not address.is_multicast and not address.is_reserved


def _public_socket(target: aiohttp.AddrInfoType) -> socket.socket:
    """This sees the very address that is connected to, so no spelling or change of a name gets round it."""
    family, kind, protocol, _, address = target
    if not is_public(str(address[0])):
        raise OSError(errno.EACCES, "its address is not public, and --allow-local is not given")
    return socket.socket(family, kind, protocol)


class Network:
    def __init__(self, allow_local: bool, *, max_wait: float, pace: float = PACE) -> None:
        """A request that a rate limit would hold up for over `max_wait` seconds raises `BusyError`."""
        self.allow_local, self._max_wait, self._pace = allow_local, max_wait, pace
        self._open, self._guarded = _session(None), _session(None if allow_local else _public_socket)
        #: By server: when the next request has its turn, and until when the server has asked for none.
        self._turns: dict[str, float] = {}
        self._pauses: dict[str, float] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._open.close()
        await self._guarded.close()

    async def call(
        self,
        address: str,
        answer: type[_Answer],
        query: Mapping[str, Any] = {},
        *,
        body: object = None,
        token: str | None = None,
        trusted: bool = False,
    ) -> _Answer:
        """GET, or POST a `body`. Only what the operator named is `trusted`. Raises `RemoteError`."""
        try:
            url = URL(address).with_query({key: value for key, value in query.items() if value is not None})
            host = url.host_port_subcomponent or ""
        except ValueError:
            raise RemoteError("a server's address is not a URL") from None
        if url.scheme != "https" and not (url.scheme == "http" and (trusted or self.allow_local)):
            raise RemoteError(f"{host}: it is not HTTPS, and --allow-local is not given")
        session = self._open if trusted else self._guarded
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        for _ in range(5):
            await self._wait_for_turn(host)
            try:
                # A redirect could lead from HTTPS to plain HTTP, or take a password elsewhere.
                async with session.request(
                    "GET" if body is None else "POST", url, json=body, headers=headers, allow_redirects=False
                ) as response:
                    self._note_rate_limit(host, response)
                    content = await _content(response)
                if response.status == 200:
                    return msgspec.json.decode(content, type=answer)
            except aiohttp.ClientConnectorError as error:
                raise RemoteError(f"{host}: {error.os_error.strerror or error.os_error}") from None
            except (aiohttp.ClientError, OSError) as error:  # Its text may have the URL, and so an account.
                raise RemoteError(f"{host}: no answer ({type(error).__name__})") from None
            except (msgspec.DecodeError, ValueError, RecursionError) as error:
                raise RemoteError(f"{host}: an answer that cannot be used: {error}") from None
            if response.status != 429:
                break
        refusal = _Refusal()
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            refusal = msgspec.json.decode(content, type=_Refusal)
        # What a server says of a read names the account that was asked about.
        words = [str(response.status), refusal.error, None if body is None else refusal.message]
        text = " ".join(filter(None, words))[:300]
        raise RemoteError(f"{host} answered {text}", response.status, refusal.error)

    async def _wait_for_turn(self, host: str) -> None:
        while True:
            now = time.time()
            turn = max(now, self._turns.get(host, 0), self._pauses.get(host, 0))
            if turn > now + self._max_wait:
                raise BusyError(host, turn)
            if turn > now + 10:
                log.info("Waiting %.0f s for the rate limit of %s.", turn - now, host)
            _set_time(self._turns, host, turn + self._pace)
            await asyncio.sleep(turn - now)
            if self._pauses.get(host, 0) <= turn:  # Or another request has met the limit meanwhile.
                return

    def _note_rate_limit(self, host: str, response: aiohttp.ClientResponse) -> None:
        headers, now = response.headers, time.time()
        if response.status == 429 or headers.get("RateLimit-Remaining") == "0":
            stated = headers.get("Retry-After", ""), headers.get("RateLimit-Reset", "")
            asked = [_seconds_until(text, now) for text in stated]
            pause = max((seconds for seconds in asked if seconds is not None), default=_USUAL_PAUSE)
            _set_time(self._pauses, host, now + min(max(pause, 1), _LONGEST_PAUSE))


def _session(sockets: aiohttp.SocketFactoryType | None) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(socket_factory=sockets, use_dns_cache=False),
        timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
        headers={"User-Agent": USER_AGENT},
        cookie_jar=aiohttp.DummyCookieJar(),
    )


async def _content(response: aiohttp.ClientResponse) -> bytearray:
    content = bytearray()
    async for chunk in response.content.iter_any():
        content += chunk
        if len(content) > _MAX_BYTES:
            raise ValueError(f"it is over {_MAX_BYTES >> 20} MiB")
    return content


def _seconds_until(text: str, now: float) -> float | None:
    """Servers give a number of seconds, a Unix time or a date."""
    with suppress(ValueError, OverflowError):
        number = float(text) if text.replace(".", "").isdecimal() else parsedate_to_datetime(text).timestamp()
        return number - now if number > 1e9 else number
    return None


def _set_time(times: dict[str, float], host: str, moment: float) -> None:
    """Times that have passed are dropped, since strangers choose how many servers there are."""
    if host not in times:
        now = time.time()
        for past in [other for other, then in times.items() if then < now]:
            del times[past]
    times[host] = moment
