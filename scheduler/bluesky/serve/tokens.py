"""Who is asking for a feed. A request carries a JWT that the reader's own key has signed."""

import time

import jwt
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePublicKey

from scheduler.bluesky.identity import Directory, NoIdentityError
from scheduler.bluesky.names import GET_FEED, is_did

#: Seconds for which an account's key is cached.
_KEY_TTL = 600
_MAX_KEYS = 10_000
_ALGORITHMS = {"secp256k1": "ES256K", "secp256r1": "ES256"}


class RefusedError(Exception):
    """The token does not show who is asking. The text is fit for whoever sent it."""


class Tokens:
    def __init__(self, directory: Directory, service: str, refetch_after: float = 10) -> None:
        """A signature that fails has its key fetched again, once that is `refetch_after` seconds old."""
        self._refetch_after = refetch_after
        self._directory, self._audiences = directory, [service, f"{service}#bsky_fg"]
        #: By user, oldest first: their key, and when it was fetched.
        self._keys: dict[str, tuple[EllipticCurvePublicKey, float]] = {}

    async def reader(self, authorization: str) -> str:
        """The DID that signed the token. Raises `RefusedError`, or `RemoteError` if it cannot be told now."""
        scheme, _, token = authorization.partition(" ")
        token = token.strip()
        if scheme.lower() != "bearer" or not token.isascii():
            raise RefusedError("this feed is personal: sign in to see it")
        try:
            user = self._issuer(token)
            try:
                await self._check_signature(token, user, _KEY_TTL)
            except (jwt.InvalidSignatureError, jwt.InvalidAlgorithmError):
                # The account may have a new key.
                await self._check_signature(token, user, self._refetch_after)
        except jwt.PyJWTError as error:
            raise RefusedError(f"the token is not valid: {error}") from None
        except NoIdentityError:
            raise RefusedError("the token's issuer has no signing key") from None
        return user

    def _issuer(self, token: str) -> str:
        """Who the token says it is from. What needs no key is checked here, before anything is fetched."""
        try:
            claims = jwt.decode(
                token,
                options={
                    "verify_signature": False,
                    "verify_exp": True,
                    "verify_aud": True,
                    "require": ["exp"],
                },
                audience=self._audiences,
            )
        except (TypeError, OverflowError, RecursionError):
            raise RefusedError("the token is malformed") from None
        if claims.get("lxm") != GET_FEED:
            raise RefusedError(f"the token is not for {GET_FEED}")
        if not is_did(claims.get("iss")):
            raise RefusedError("the token's issuer is not an account")
        return str(claims["iss"])

    async def _check_signature(self, token: str, user: str, max_age: float) -> None:
        key, fetched = self._keys.get(user, (None, 0.0))
        if key is None or time.monotonic() - fetched > max_age:
            key = (await self._directory.resolve(user)).key()
            self._keys.pop(user, None)
            self._keys[user] = key, time.monotonic()
            if len(self._keys) > _MAX_KEYS:
                del self._keys[next(iter(self._keys))]
        # The key decides the algorithm, and never the token.
        jwt.PyJWS().decode(token, key, [_ALGORITHMS[key.curve.name]])
