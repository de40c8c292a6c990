"""The client of `/explain`."""

from collections.abc import Iterator, Mapping
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

from scheduler.admin.client import RefusedError, request
from scheduler.core.errors import InputError
from scheduler.logs import printable
from scheduler.options.address import Address


def ask(address: Address, user: str, token: str | None) -> dict[str, Any]:
    """GET `/explain` for `user`. Raises `InputError` if the caller is at fault, else `ConnectionError`."""
    try:
        answer = request(address, f"/explain?{urlencode({'user': user}, errors='replace')}", token)
        return {key: answer[key] for key in ("user", "load", "last_delivery", "pending")}
    except KeyError:
        raise ConnectionError(
            f"no daemon answers at {address}. Give --http the address in its log."
        ) from None
    except RefusedError as error:
        match error.status:
            case HTTPStatus.NOT_FOUND:
                raise InputError(
                    f"the daemon at {address} does not explain: start it with --explain"
                ) from None
            case HTTPStatus.UNAUTHORIZED:
                raise InputError(
                    f"{error}: set PREBUNK_EXPLAIN_TOKEN, or give --explain-token-file"
                ) from None
            case HTTPStatus.MISDIRECTED_REQUEST:
                advice = "Ask its owner, which the metric prebunk_shard_owned names."
                raise ConnectionError(f"{error}. {advice}") from None
        raise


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
