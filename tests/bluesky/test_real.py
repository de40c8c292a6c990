"""Against the reference PDS and PLC directory, on loopback."""

import asyncio
import json
import socket
import sqlite3

import aiohttp
import libipld
import pytest

from scheduler.bluesky.names import GENERATOR, POST
from scheduler.bluesky.options import SetupOptions
from scheduler.bluesky.setup import post_key, publish
from scheduler.core.errors import InputError
from tests.bluesky import story, wire
from tests.bluesky.reading import Reading, brief
from tests.bluesky.real import Account, NoServerError, local_network
from tests.bluesky.running import Command, eventually, rows

pytestmark = [pytest.mark.pds, pytest.mark.slow]


@pytest.fixture(scope="module")
def real():
    try:
        with local_network() as addresses:
            yield addresses
    except NoServerError as error:
        pytest.skip(str(error))


@pytest.fixture
def team(real):
    return Account(real["pds"], "team")


@pytest.fixture
def set_up(real, team, tmp_path, catalogue):
    usual = {"account": f"@{team.handle}", "pds": real["pds"], "service_did": wire.SERVICE}
    usual |= {"catalogue": catalogue, "database": tmp_path / "bridge.db"}
    secret = team.app_password()

    def run(*retract, password=secret, **changed):
        return asyncio.run(publish(SetupOptions(**usual | changed), password, retract))

    return run


def test_the_story_holds_on_pipes_with_the_pipeline_killed(real, tmp_path):
    assert story.tell(tmp_path, real, seed=1) == 7


@pytest.mark.kafka
def test_the_story_holds_on_kafka_with_the_bridge_killed(real, kafka, tmp_path):
    assert story.tell(tmp_path, real, kafka.address, seed=2) == 7


def test_setup_posts_each_claim_once_and_follows_the_catalogue(set_up, team, catalogue, tmp_path):
    def posts():
        return {record["uri"]: record["value"]["text"] for record in team.records(POST)}

    feed = set_up(display_name="Checked")
    first = team.records(POST) + team.records(GENERATOR)
    assert sorted(posts().values()) == ["Lemons cure nothing", "Masts are safe"]
    assert set_up(service_did=None) == set_up(database=tmp_path / "lost.db") == feed
    assert team.records(POST) + team.records(GENERATOR) == first
    assert team.get(feed)["value"].items() >= {"did": wire.SERVICE, "displayName": "Checked"}.items()

    long = {
        "title": "👩‍👩‍👧 @ana.test " * 99,
        "text": "False " * 999,
        "link": "https://a.example/é",
        "language": "pt_BR",
    }
    catalogue.write_text(
        json.dumps([{"claim": "masts", "title": "Masts are harmless"}, {"claim": "long", **long}])
    )
    set_up("lemons")
    shown = dict(
        rows(tmp_path / "bridge.db", "SELECT claim, post FROM claims WHERE listed AND NOT retracted")
    )
    assert (posts()[shown["masts"]], set(posts())) == ("Masts are harmless", set(shown.values()))
    [(event,)] = rows(tmp_path / "bridge.db", "SELECT value FROM outbox")
    assert brief(json.loads(event)) == "retract lemons"

    catalogue.write_text(wire.CATALOGUE)
    set_up()
    assert not any(uri.endswith(post_key("lemons")) for uri in posts())


def operations_on_posts(real, team):
    """What the firehose says that the account has done to its posts, up to a follow that this adds."""
    team.follow(team)

    async def read():
        actions, address = [], f"{real['pds']}/xrpc/com.atproto.sync.subscribeRepos?cursor=0"
        async with (
            asyncio.timeout(60),
            aiohttp.ClientSession() as session,
            session.ws_connect(address) as stream,
        ):
            async for message in stream:
                body = libipld.decode_dag_cbor_multi(message.data)[1]
                for operation in body["ops"] if body.get("repo") == team.did else ():
                    if operation["path"].startswith(wire.FOLLOW):
                        return actions
                    actions += [operation["action"]] * operation["path"].startswith(POST)
        pytest.fail("the stream ended without the follow")

    return asyncio.run(read())


def test_a_corrected_post_is_deleted_and_made_anew_since_apps_ignore_an_update(real, set_up, team, catalogue):
    for title in ("Masts are sfae", "Masts are safe", "Masts are safe"):
        catalogue.write_text(f"claim,title\nmasts,{title}\n")
        set_up()
    assert [record["value"]["text"] for record in team.records(POST)] == ["Masts are safe"]
    assert operations_on_posts(real, team) == ["create", "delete", "create"]


def test_each_language_has_a_post_until_it_or_its_claim_is_withdrawn(
    set_up, team, catalogue, tmp_path, caplog
):
    def posted(*lines, retract=(), **options):
        catalogue.write_text("\n".join(("claim,language,title", *lines)))
        set_up(*retract, **options)
        found = {record["uri"]: record["value"] for record in team.records(POST)}
        stored = rows(tmp_path / "bridge.db", "SELECT post, language FROM versions")
        assert dict(stored) == {uri: post.get("langs", [""])[0].lower() for uri, post in found.items()}
        return sorted((post["text"], *post.get("langs", ())) for post in found.values())

    english, german, plain = "masts,en,Safe", "masts,de,Sicher", "lemons,,No cure"
    assert posted(english, german, plain) == [("No cure",), ("Safe", "en"), ("Sicher", "de")]
    assert "1 posts name no language" in caplog.text
    assert posted(german, english, plain, language="en") == [
        ("No cure", "en"),
        ("Safe", "en"),
        ("Sicher", "de"),
    ]
    assert posted(german, plain) == [("No cure", "en"), ("Sicher", "de")]
    assert len(posted(german, english, plain)) == 3
    assert posted(plain, retract=["masts"]) == [("No cure", "en")]


def test_the_post_of_a_claim_that_is_now_rated_true_is_deleted(set_up, team, catalogue):
    for verdict, count in [("False", 2), ("True", 1)]:
        reviews = [
            {
                "claimReviewed": claim,
                "url": f"https://checks.example/{claim}",
                "reviewRating": {"alternateName": rating},
            }
            for claim, rating in [("masts", "False"), ("lemons", verdict)]
        ]
        catalogue.write_text(json.dumps(reviews))
        set_up()
        assert len(team.records(POST)) == count


def test_setup_names_what_is_wrong(set_up, team, catalogue):
    with pytest.raises(InputError, match="cannot log in"):
        set_up(password="wrong")
    with pytest.raises(InputError, match="never was"):
        set_up("mast")
    catalogue.write_text("claim,title,language\nbare,,en\nmasts,Masts are safe,English\n")
    with pytest.raises(InputError, match="1 of the catalogue's claims could not be posted"):
        set_up()
    assert len(team.records(POST)) == 1
    with pytest.raises(InputError, match="belongs to the feed"):
        set_up(feed_name="another")


def test_leaving_is_noticed_on_the_firehose_and_also_after_a_gap(real, set_up, tmp_path, catalogue):
    feed, database = set_up(), tmp_path / "bridge.db"
    people = [Account(real["pds"], name) for name in ("deletes", "pauses", "unlikes", "vanishes", "stays")]
    deletes, pauses, unlikes, vanishes, stays = people
    likes = {person: person.like(feed) for person in people}
    writes = [
        {"$type": "com.atproto.repo.applyWrites#create", "collection": wire.FOLLOW, "value": record}
        for record in (wire.follow(f"{number:024}")[2] for number in range(130))
    ]
    stays.call("repo.applyWrites", {"repo": stays.did, "writes": writes})
    options = {
        "relay": real["pds"].replace("http", "ws"),
        "plc": real["plc"],
        "allow_local": True,
        "horizon": 1,
    }
    options |= {"catalogue": catalogue, "database": database}

    def guarded():
        return {user for (user,) in rows(database, "SELECT user FROM likes")}

    with Command(tmp_path, "read", **options) as command:
        eventually(lambda: len(guarded()) == 5)
        stays.like(feed)  # The server takes the first like back in the same commit.
        deletes.delete()
        eventually(lambda: deletes.did not in guarded())
        assert command.stop() == 0
        assert [event["user"] for event in command.events if event.get("type") == "unguard"] == [deletes.did]
        assert [event["user"] for event in command.events if event.get("type") == "erase"] == [deletes.did]
        assert "unreadable" not in command.log

    pauses.call("server.deactivateAccount", {}), unlikes.remove(likes[unlikes]), vanishes.delete()
    # From a relay under another name, and one that never answers, no frame can tell of that.
    with sqlite3.connect(database) as connection:
        connection.execute("DELETE FROM follows")
    connection.close()
    with socket.create_server(("127.0.0.1", 0)) as silent:
        options["relay"] = f"ws://localhost:{silent.getsockname()[1]}"
        with Command(tmp_path, "read", **options) as command:
            eventually(lambda: len(rows(database, "SELECT * FROM follows")) == 130)
            eventually(
                lambda: rows(database, "SELECT 1 FROM accounts WHERE failures AND user = ?", pauses.did)
            )
            eventually(lambda: guarded() == {pauses.did, stays.did})


def test_the_frames_of_the_other_tests_are_like_a_real_one(real, team, store):
    team.post(wire.MASTS)

    async def its_frame():
        address = f"{real['pds']}/xrpc/com.atproto.sync.subscribeRepos?cursor=0"
        async with (
            asyncio.timeout(30),
            aiohttp.ClientSession() as session,
            session.ws_connect(address) as stream,
        ):
            async for message in stream:
                if team.did.encode() in message.data and POST.encode() in message.data:
                    return message.data
        pytest.fail("the stream ended without the post")

    def shape(frame):
        header, body = libipld.decode_dag_cbor_multi(frame)
        return header, *(
            {name: type(value) for name, value in part.items()} for part in (body, body["ops"][0])
        )

    frame = asyncio.run(its_frame())
    assert shape(frame) == shape(wire.commit(1, "cal", wire.post("1", wire.MASTS)))
    assert Reading(store).take(frame) == [f"share {team.did.removeprefix('did:plc:')} masts"]
