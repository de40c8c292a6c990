"""The post that is made of a claim's prebunk."""

import asyncio
import json
import re

import pytest

from scheduler.bluesky.setup import _publish_posts, post_key, post_record
from scheduler.core.contents import Catalogue
from scheduler.core.events import Content
from scheduler.formats.files.catalogue import read_catalogue


def test_a_posts_key_never_changes_and_is_a_timestamp_in_the_past():
    assert post_key("masts") == "2lvjaxmtppbpw"
    keys = {post_key(str(number)) for number in range(5000)}
    assert len(keys) == 5000
    assert all(re.fullmatch(r"2[2-7a-z]{12}", key) for key in keys)


def test_a_long_title_leaves_room_for_the_verdict():
    text = post_record(Content("Masts spread a virus. " * 40, "False"))["text"]
    assert (len(text) <= 300, text[-8:]) == (True, "…\n\nFalse")


def test_a_post_mentions_nobody_and_does_not_link_to_the_claim():
    content = Content(
        "@ana.test is wrong", None, "https://checks.example/1", "EN_gb", ("https://rumours.example",)
    )
    card = {"uri": "https://checks.example/1", "title": "@ana.test is wrong", "description": ""}
    assert post_record(content) == {
        "$type": "app.bsky.feed.post",
        "text": "@ana.test is wrong",
        "embed": {"$type": "app.bsky.embed.external", "external": card},
        "langs": ["en-gb"],
    }


def test_what_is_no_web_address_makes_no_card():
    assert post_record(Content(link="#review", language="en")) is None


def test_a_review_with_no_words_but_the_false_claim_is_posted_as_its_verdict_and_link(tmp_path):
    myth = "Masts spread a virus"
    review = {"claimReviewed": myth, "headline": f"Fact check: {myth}", "description": myth}
    review |= {"url": "https://checks.example/1", "reviewRating": {"alternateName": "False"}}
    (path := tmp_path / "reviews.json").write_text(json.dumps(review))
    post = post_record(read_catalogue(path)[myth])
    card = {"uri": "https://checks.example/1", "title": "", "description": "False"}
    assert (post["text"], post["embed"]["external"]) == ("False", card)


def test_a_catalogue_that_takes_days_says_so_and_posts_first_what_a_link_can_match(store, caplog):
    class OutOfPointsError(Exception):
        pass

    class Account:
        did = "did:plc:team"

        async def records(self, _):
            return {}

        async def put(self, key, record, before):
            raise OutOfPointsError(record["text"])

    contents = {str(number): Content(f"Review {number}") for number in range(20_000)}
    contents |= {
        name: Content(name, appearances=(f"https://rumours.example/{name}",)) for name in ("old", "new")
    }
    with pytest.raises(OutOfPointsError, match="new"):
        asyncio.run(
            _publish_posts(Account(), store, Catalogue(contents, published={"old": 1, "new": 2}), "en")
        )
    assert "cost 40004 write points" in caplog.text
    assert "about 25 hours" in caplog.text
