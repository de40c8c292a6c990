"""What other people's addresses and servers can and cannot make the bridge do."""

import asyncio
import socket
import time
from email.utils import formatdate

import libipld
import msgspec
import pytest
from aiohttp import web

from scheduler.bluesky.identity import Directory, Document, NoIdentityError
from scheduler.bluesky.network import BusyError, Network, RemoteError, is_public
from tests.bluesky import wire


def using(work, allow_local=True):
    async def run():
        async with Network(allow_local, max_wait=0, pace=0) as network:
            return await work(network)

    return asyncio.run(run())


def answering(make):
    async def handler(_):
        return make()

    return handler


def test_which_addresses_are_public():
    """Only a judgement of text: nothing is connected to."""
    private = "127.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.1.1 100.64.0.1 224.0.0.1 240.0.0.1"
    private += (
        " :: ::1 fe80::1 fec0::1 fc00::1 ff0e::1 ::ffff:127.0.0.1 ::10.0.0.1 64:ff9b::a00:1 2002:a00:1::"
    )
    assert [address for address in private.split() if is_public(address)] == []
    assert all(map(is_public, ["11.0.0.1", "2a00::1", "::ffff:11.0.0.1", "64:ff9b::b00:1"]))


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]", "2130706433", "pds.test"])
def test_no_spelling_of_a_local_address_is_connected_to(host, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = server.getsockname()
        resolved = [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", address)]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: resolved)
        with pytest.raises(RemoteError, match=r"not public|InvalidUrl"):
            using(lambda network: network.call(f"https://{host}:{address[1]}/", dict), allow_local=False)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_did_web_on_this_machine_needs_the_flag(network):
    did = f"did:web:127.0.0.1%3A{network.port}"
    network.overrides["did.json"] = answering(lambda: web.json_response(network.document(did)))
    with pytest.raises(RemoteError, match="not public"):
        using(lambda web_: Directory(web_, network.url).resolve(did), allow_local=False)
    assert network.requests == []
    assert using(lambda web_: Directory(web_, network.url).resolve(did)).server() == network.url


@pytest.mark.parametrize("did", ["did:key:zabc", "did:plc:a%2F..", "did:web:localhost:path", "did:plc:other"])
def test_a_did_that_cannot_be_resolved_to_its_own_document_is_refused(network, did):
    network.overrides[""] = answering(lambda: web.json_response(network.document("did:plc:ana")))
    with pytest.raises(NoIdentityError):
        using(lambda web_: Directory(web_, network.url).resolve(did))
    assert len(network.requests) == (did == "did:plc:other")


@pytest.mark.parametrize(
    "address", [7, "pds.test", "https://pds.test/admin?", "https://a@pds.test", "https://"]
)
def test_a_server_is_a_scheme_and_a_host(address):
    document = {"id": "did:plc:ana", "service": [{"id": "#atproto_pds", "serviceEndpoint": address}]}
    with pytest.raises(NoIdentityError):
        msgspec.convert(document, Document).server()


def test_a_key_in_the_older_form_is_read():
    def key(kind, text):
        entry = {"id": "#atproto", "type": kind, "publicKeyMultibase": text}
        return msgspec.convert({"id": "did:plc:ana", "verificationMethod": [entry]}, Document).key()

    text = wire.Key().multibase
    bare = libipld.encode_multibase("z", libipld.decode_multibase(text)[1][2:])
    assert key("EcdsaSecp256k1VerificationKey2019", bare) == key("Multikey", text)
    for wrong in ("", "é", bare, text[:-3]):
        with pytest.raises(NoIdentityError):
            key("Multikey", wrong)


def compressed():
    response = web.Response(body=b" " * (5 << 20))
    response.enable_compression()
    return response


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: web.Response(status=302, headers={"Location": "/elsewhere"}), "answered 302"),
        (compressed, "over 4 MiB"),
        (lambda: web.Response(text="<html>"), "cannot be used"),
        (lambda: web.Response(text='{"a":' * 100_000), "cannot be used"),
        (lambda: web.Response(body=b'{"\xff": 1}'), "cannot be used"),
        (lambda: web.Response(status=500, body=b'{"error": "\xff"}'), "answered 500"),
    ],
)
def test_an_answer_that_is_of_no_use_is_one_kind_of_error(network, make, cause):
    network.overrides["/odd"] = answering(make)
    with pytest.raises(RemoteError, match=cause):
        using(lambda web_: web_.call(f"{network.url}/odd", dict))
    assert len(network.requests) == 1


@pytest.mark.parametrize(
    ("header", "value", "seconds"),
    [
        ("Retry-After", lambda now: "300", 300),
        ("Retry-After", lambda now: formatdate(now + 300, usegmt=True), 300),
        ("RateLimit-Reset", lambda now: str(int(now) + 300), 300),
        ("RateLimit-Reset", lambda now: "9" * 400, 86_400),
        ("RateLimit-Reset", lambda now: "soon", 60),
    ],
)
def test_each_way_to_ask_for_a_pause_is_understood(network, header, value, seconds):
    now = time.time()
    network.overrides["/busy"] = answering(lambda: web.Response(status=429, headers={header: value(now)}))
    with pytest.raises(BusyError) as raised:
        using(lambda web_: web_.call(f"{network.url}/busy", dict))
    assert now + seconds - 1 <= raised.value.until <= time.time() + seconds
