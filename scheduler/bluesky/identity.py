"""From a DID to its document, which names the account's server and its signing key."""

import re

import libipld
from cryptography.hazmat.primitives.asymmetric import ec
from msgspec import Struct

from scheduler.bluesky.network import Network, RemoteError

#: A key's curve is told by its first two bytes or, in older documents, by its type.
_CURVES: dict[bytes | str, ec.EllipticCurve] = {
    b"\xe7\x01": ec.SECP256K1(),
    b"\x80\x24": ec.SECP256R1(),
    "EcdsaSecp256k1VerificationKey2019": ec.SECP256K1(),
    "EcdsaSecp256r1VerificationKey2019": ec.SECP256R1(),
}


class NoIdentityError(RemoteError):
    """The DID has no document, or none that is of use. Unlike an outage, this is not transient."""


class _Entry(Struct, rename="camel"):
    id: str
    type: object = None
    service_endpoint: object = None
    public_key_multibase: str = ""


class Document(Struct, rename="camel"):
    id: str
    service: list[_Entry] = []
    verification_method: list[_Entry] = []

    def server(self) -> str:
        address = self._entry(self.service, "#atproto_pds").service_endpoint
        if not isinstance(address, str) or not re.fullmatch(r"\w+://[^/?#@\s]{1,260}/?", address):
            raise NoIdentityError("a DID document's server is not a scheme and a host")
        return address.rstrip("/")

    def key(self) -> ec.EllipticCurvePublicKey:
        entry = self._entry(self.verification_method, "#atproto")
        try:
            # Decoding base 58 takes quadratic time, and a key is under 100 characters.
            _, raw = libipld.decode_multibase(entry.public_key_multibase[:200])
            kind, point = (raw[:2], raw[2:]) if entry.type == "Multikey" else (str(entry.type), raw)
            return ec.EllipticCurvePublicKey.from_encoded_point(_CURVES[kind], point)
        except (KeyError, ValueError):
            raise NoIdentityError("a DID document's key cannot be read") from None

    def _entry(self, entries: list[_Entry], name: str) -> _Entry:
        for entry in entries:
            if entry.id in (name, self.id + name):
                return entry
        raise NoIdentityError(f"a DID document has no {name}")


class Directory:
    def __init__(self, network: Network, plc: str) -> None:
        self._network, self._plc = network, plc

    async def resolve(self, did: str) -> Document:
        """Raises `RemoteError`."""
        if in_directory := bool(re.fullmatch(r"did:plc:[A-Za-z0-9]+", did)):
            address = f"{self._plc}/{did}"
        elif web := re.fullmatch(r"did:web:([A-Za-z0-9.-]+)(?:%3[Aa]([0-9]{1,5}))?", did):
            # The protocol allows a port only for testing, where there is no TLS.
            scheme = "http" if web[2] and self._network.allow_local else "https"
            address = f"{scheme}://{':'.join(filter(None, web.groups()))}/.well-known/did.json"
        else:
            raise NoIdentityError("a DID is neither did:plc nor did:web with a host name")
        try:
            document = await self._network.call(address, Document, trusted=in_directory)
        except RemoteError as error:
            if error.status in (400, 404, 410):
                raise NoIdentityError(str(error), error.status) from None
            raise
        if document.id != did:
            raise NoIdentityError("a DID document is of another DID")
        return document
