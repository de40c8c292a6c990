"""Frames, keys and tokens as the protocol has them. test_real.py compares a frame with a real one."""

import hashlib
import time

import jwt
import libipld
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from scheduler.bluesky.names import FOLLOW, GENERATOR, GET_FEED, LIKE, POST, REPOST

TIME = "2026-01-01T00:00:00Z"
SERVICE = "did:web:feed.test"
FEED = f"at://did:plc:team/{GENERATOR}/prebunks"
MASTS, LEMONS = "https://rumours.example/masts", "https://rumours.example/lemons"
CATALOGUE = f"claim,title,appearances\nmasts,Masts are safe,{MASTS}\nlemons,Lemons cure nothing,{LEMONS}\n"


def did(name):
    return f"did:plc:{name}"


def uri(name, key):
    return f"at://{did(name)}/{POST}/{key}"


def cid(block):
    return b"\x01\x71\x12\x20" + hashlib.sha256(block).digest()


def car(blocks):
    def sized(part):
        size, prefix = len(part), b""
        while size >= 128:
            size, prefix = size >> 7, prefix + bytes([size & 127 | 128])
        return prefix + bytes([size]) + part

    header = libipld.encode_dag_cbor({"version": 1, "roots": [cid(blocks[0])]})
    return sized(header) + b"".join(sized(cid(block) + block) for block in blocks)


def frame(kind, **body):
    header = {"op": 1, "t": kind} if kind else {"op": -1}
    return libipld.encode_dag_cbor(header) + libipld.encode_dag_cbor(body)


def commit(seq, name, *operations, time=TIME, tree=(), **changed):
    """An operation is an action, a path and a record. `tree` has the blocks that are no records."""
    blocks, ops = [libipld.encode_dag_cbor({"did": did(name), "version": 3, "sig": bytes(64)}), *tree], []
    for action, path, record in operations:
        block = None if record is None else libipld.encode_dag_cbor(record)
        blocks += [block] if block else []
        ops.append({"action": action, "path": path, "cid": block and cid(block)})
    body = {"seq": seq, "repo": did(name), "time": time, "ops": ops, "blocks": car(blocks)}
    rest = {"commit": cid(blocks[0]), "prevData": cid(b""), "rev": "3" * 13, "since": "2" * 13, "blobs": []}
    return frame("#commit", **body | rest | {"tooBig": False, "rebase": False} | changed)


def account(seq, name, status=None):
    state = {"active": False, "status": status} if status else {"active": True}
    return frame("#account", seq=seq, did=did(name), time=TIME, **state)


def create(collection, key, **fields):
    return (
        "create",
        f"{collection}/{key}",
        {"$type": collection, "createdAt": "1999-01-01T00:00:00Z", **fields},
    )


def delete(collection, key):
    return "delete", f"{collection}/{key}", None


def like(key="like", subject=FEED):
    return create(LIKE, key, subject={"uri": subject, "cid": "b" * 59})


def follow(name, key=None):
    return create(FOLLOW, key or name, subject=did(name))


def post(key, link=None, text="rumours.example/ma...", **fields):
    if link:
        feature = {"$type": "app.bsky.richtext.facet#link", "uri": link}
        fields["facets"] = [{"index": {"byteStart": 0, "byteEnd": 21}, "features": [feature]}]
    return create(POST, key, text=text, **fields)


def repost(subject, key="repost"):
    return create(REPOST, key, subject={"uri": subject, "cid": "b" * 59})


def card(link):
    return {"$type": "app.bsky.embed.external", "external": {"uri": link, "title": "", "description": ""}}


def quote(subject, media=None):
    plain = {"$type": "app.bsky.embed.record", "record": {"uri": subject, "cid": "b" * 59}}
    return {"$type": "app.bsky.embed.recordWithMedia", "record": plain, "media": media} if media else plain


class Key:
    def __init__(self, algorithm="ES256K"):
        curve, prefix = (
            (ec.SECP256K1(), b"\xe7\x01") if algorithm == "ES256K" else (ec.SECP256R1(), b"\x80\x24")
        )
        self._private, self._algorithm = ec.generate_private_key(curve), algorithm
        point = self._private.public_key().public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
        self.multibase = libipld.encode_multibase("z", prefix + point)

    def token(self, name, **changed):
        claims = {"iss": did(name), "aud": SERVICE, "exp": int(time.time()) + 60, "lxm": GET_FEED} | changed
        return jwt.encode({k: v for k, v in claims.items() if v is not None}, self._private, self._algorithm)
