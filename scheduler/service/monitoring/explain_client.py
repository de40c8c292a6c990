"""The client of `/explain`. It avoids importing the engine, so it starts quickly and uses little memory."""

import json
from collections.abc import Iterator, Mapping
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import urlencode

from scheduler.core.errors import InputError
from scheduler.logs import printable
from scheduler.options.address import Address

#: A daemon that listens on every interface is asked on loopback.
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_TIMEOUT_SECONDS = 15


def ask(address: Address, user: str, token: str | None) -> dict[str, Any]:
    """GET `/explain` for `user`. Raises `InputError` if the caller is at fault, else `ConnectionError`."""
    address = address._replace(host=_LOOPBACK_OF.get(address.host, address.host))
    target = f"/explain?{urlencode({'user': user}, errors='replace')}"
    try:
        # Unlike urllib, this follows no redirect and uses no proxy, either of which would see the token.
        with closing(HTTPConnection(*address, timeout=_TIMEOUT_SECONDS)) as connection:
            connection.request("GET", target, headers={"Authorization": f"Bearer {token}"} if token else {})
            response = connection.getresponse()
            body = response.read().decode(errors="replace")
        if response.status == HTTPStatus.OK:
            answer = json.loads(body)
            return {key: answer[key] for key in ("user", "load", "last_delivery", "pending")}
    except (OSError, HTTPException, ValueError, LookupError, TypeError) as error:
        raise ConnectionError(
            f"no daemon answers at {address} ({printable(str(error))}). Give --http the address in its log."
        ) from None
    reason = printable(body.strip()[:200])
    match response.status:
        case HTTPStatus.NOT_FOUND:
            raise InputError(f"the daemon at {address} does not explain: start it with --explain")
        case HTTPStatus.UNAUTHORIZED:
            raise InputError(f"{reason}: set PREBUNK_EXPLAIN_TOKEN, or give --explain-token-file")
        case HTTPStatus.MISDIRECTED_REQUEST:
            raise ConnectionError(f"{reason}. Ask its owner, which the metric prebunk_shard_owned names.")
    raise (InputError if response.status < HTTPStatus.INTERNAL_SERVER_ERROR else ConnectionError)(reason)


def described(answer: Mapping[str, Any]) -> Iterator[str]:
    """Format the result of `ask` as lines for a terminal."""
    yield f"user           {printable(answer['user'])}"
    yield f"load           {answer['load']:.2f}"
    yield f"last delivery  {answer['last_delivery'] or 'none'}"
    yield f"pending        {len(answer['pending'])}"
    if answer["pending"]:
        yield ""
        yield f"risk  {'expected exposure':20}  {'planned':20}  claim"
    for row in answer["pending"]:
        planned = row["planned"] or "not yet"
        yield f"{row['risk']:4.0%}  {row['expected_exposure']:20}  {planned:20}  {printable(row['claim'])}"
