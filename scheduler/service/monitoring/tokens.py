"""The bearer tokens of the routes that show personal data or change something."""

from hashlib import sha256
from hmac import compare_digest
from http import HTTPStatus

from scheduler.service.monitoring.http import Request, Response


def refusal(request: Request, token: str) -> Response | None:
    """None if the request has the token."""
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer" and compare_digest(_digest(offered), _digest(token)):
        return None
    return Response.saying(HTTPStatus.UNAUTHORIZED, "the token is missing or wrong")


def _digest(token: str) -> bytes:
    """Tokens are compared by digest, so that the time taken does not reveal their length."""
    return sha256(token.strip().encode(errors="replace")).digest()
