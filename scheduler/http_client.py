"""One blocking HTTP request, for the Schema Registry and the OAuth token endpoint."""

import base64
import ssl
from pathlib import Path

_TIMEOUT_SECONDS = 5


def fetch(
    url: str, accept: str, login: str, max_bytes: int, form: str | None = None, ca_file: Path | None = None
) -> tuple[int, bytes]:
    """GET, or POST a `form`. Returns any status with its body, and raises `OSError` if there is no answer.

    `login` is USER:PASSWORD, or empty. It goes only to `url`: a GET follows a redirect without it, and a POST
    follows none. `ca_file` is trusted besides the system's certificates.
    """
    # These are slow to import, and `--help` loads this module.
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import HTTPRedirectHandler, HTTPSHandler, Request, build_opener

    class NoRedirects(HTTPRedirectHandler):
        def redirect_request(self, *_: object, **__: object) -> None:
            return None

    try:
        context = ssl.create_default_context()
        if ca_file:
            context.load_verify_locations(ca_file)
        request = Request(url, form.encode() if form else None, {"Accept": accept})
        if login:
            token = base64.b64encode(login.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {token}")
        opener = build_opener(NoRedirects if form else HTTPRedirectHandler, HTTPSHandler(context=context))
        try:
            reply = opener.open(request, timeout=_TIMEOUT_SECONDS)
        except HTTPError as refusal:
            reply = refusal
        with reply:
            return reply.status, reply.read(max_bytes)
    except (OSError, HTTPException, ValueError) as error:
        raise OSError(str(getattr(error, "reason", error))) from None
