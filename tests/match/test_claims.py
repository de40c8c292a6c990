import msgspec
import pytest

from scheduler.core.events import Content, Prebunk, Retract
from scheduler.formats.files.reviews import Review
from scheduler.match.claims import Claim, Claims, by_source

A, B = "https://r.example/a", "https://r.example/b"


def review(source, language="en", *links, title="No", date=None, is_true=False, harm=None):
    return Review(
        source, Content(title, language=language, appearances=links or (A,), harm=harm), date, is_true
    )


def take_up(claims, *reviews, moment=1, **options):
    return [event for each in claims.revise(by_source(reviews), moment, **options) for event in each.events]


def restarted(claims):
    return Claims(msgspec.json.decode(msgspec.json.encode(claims.by_name), type=dict[str, Claim]))


def said(events):
    return [(event.claim, event.content.language) for event in events]


@pytest.mark.parametrize(
    ("reviews", "expected"),
    [
        pytest.param([review("x"), review("y", "de", f"{A}?utm_source=z")], ["x"], id="two languages"),
        pytest.param([review("x", date=9), review("y", "de", date=5)], ["y"], id="the older gives the id"),
        pytest.param([review("x"), review("y", "de", A, B), review("z", "fr", B)], ["x"], id="a chain"),
        pytest.param([review("x"), review("y", "EN_gb")], ["x", "y"], id="one language"),
        pytest.param([review("x"), review("y", None)], ["x", "y"], id="no language"),
        pytest.param([review("x"), review("y", "de", B)], ["x", "y"], id="no common link"),
        pytest.param([review("x", "en", "x.com"), review("y", "de", "x.com")], ["x", "y"], id="a home page"),
        pytest.param([review("x"), review("y"), review("z", "de")], ["x", "y", "z"], id="which is unclear"),
    ],
)
def test_which_reviews_make_one_claim(reviews, expected):
    assert sorted({event.claim for event in take_up(Claims(), *reviews)}) == expected


def test_a_claim_keeps_its_id_when_an_older_review_is_added_and_its_first_is_removed():
    take_up(claims := Claims(), review("x", date=9))
    older = review("a", "de", A, B, date=5)
    assert said(take_up(claims := restarted(claims), older, review("x", date=9), moment=2)) == [("x", "de")]
    assert take_up(claims := restarted(claims), older, moment=3) == []
    assert {name: claim.links for name, claim in claims.by_name.items()} == {
        "x": {"r.example/a": 1, "r.example/b": 2}
    }


def test_only_what_has_changed_is_sent_and_the_catalogues_first_language_goes_last():
    claims, german = Claims(), review("x", "de")
    assert said(take_up(claims, review("x"), german)) == [("x", "de"), ("x", "en")]
    assert not list(restarted(claims).revise(by_source([review("x"), german]), 2))
    assert said(take_up(claims, review("x", title="Never"), german)) == [("x", "en")]
    assert take_up(claims, review("x", title="Never", harm=3), german) == [Prebunk("x", Content(harm=3), 1)]


def test_words_with_no_language_go_first_since_they_replace_all_others():
    take_up(claims := Claims(), review("x", "de"))
    assert said(take_up(claims, review("x", "de"), review("x", None))) == [("x", None), ("x", "de")]


def test_a_process_that_starts_with_an_old_file_does_not_bring_back_replaced_words(caplog):
    take_up(claims := Claims(), review("x", title="Wrong"))
    take_up(claims, review("x", title="Right"))
    assert take_up(restarted(claims), review("x", title="Wrong"), may_be_old=True) == []
    assert "not sent" in caplog.text
    assert len(take_up(claims, review("x", title="Wrong"))) == 1


@pytest.mark.parametrize(
    ("later", "is_retracted"),
    [
        pytest.param([review("x", date=5), review("x", date=6, is_true=True)], True, id="a later review"),
        pytest.param([review("x", date=5, is_true=True)], True, id="an edited review"),
        pytest.param([review("x"), review("x", is_true=True)], True, id="an added review with no date"),
        pytest.param([review("x", date=5), review("y", "de", date=6, is_true=True)], True, id="in German"),
        pytest.param([review("x", date=5), review("x", date=5, is_true=True)], False, id="on the same day"),
        pytest.param([review("other", "en", B)], False, id="it left the catalogue"),
    ],
)
def test_only_a_clear_verdict_of_true_retracts(later, is_retracted):
    take_up(claims := Claims(), review("x", date=5))
    events = take_up(claims, *later, moment=2)
    assert [event for event in events if event.claim == "x"] == [Retract("x", 2)] * is_retracted
    assert claims.by_name["x"].links == {}
    claims = restarted(claims)
    assert take_up(claims, *later, moment=3) == []
    take_up(claims, review("x", date=7), moment=4)
    assert bool(claims.by_name["x"].links) != is_retracted


def test_a_claim_that_starts_as_true_is_not_retracted_and_may_yet_be_rated_false():
    true = review("x", date=5, is_true=True)
    assert take_up(claims := Claims(), true) == []
    assert said(take_up(claims, true, review("x", date=6))) == [("x", "en")]


def test_a_claims_record_stays_small_enough_for_kafka(caplog):
    take_up(claims := Claims(), review("x", "en", *(f"{A}/{n:0100}" for n in range(5_000))))
    assert len(msgspec.json.encode(claims.by_name["x"])) < 300_000
    assert "too many appearances" in caplog.text
