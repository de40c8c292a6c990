"""A claim that is rated true gets no prebunk. The samples are model-labelled."""

# ruff: noqa: RUF001

import io
import json
import tomllib
from importlib.resources import files

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from scheduler.core.errors import InputError
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.verdicts import by_words, parse_classes

TABLE = tomllib.loads(files("scheduler.formats").joinpath("verdicts.toml").read_text("utf-8"))
#: By language: a true verdict, then negations, hedged forms and look-alikes.
SAMPLES = {
    "en": ("✅ TRUE.", "Not true", "Mostly True", "Half-true", "Incorrect", "Inaccurate", "It isn't true"),
    "es": ("Es verdadero", "No es cierto", "Verdad a medias", "Verdadero, pero...", "Incorrecto"),
    "pt": ("#FATO", "Não é verdade", "Praticamente certo", "Verdadeiro, mas", "Impreciso"),
    "fr": ("C'est vrai", "Ce n'est pas vrai", "Plutôt vrai", "En partie vrai", "Inexact"),
    "de": ("Richtig", "Stimmt nicht", "Größtenteils richtig", "Unwahr", "Teilweise falsch"),
    "it": ("Notizia vera", "Non è vero", "Parzialmente vero", "C'eri quasi"),
    "nl": ("Waar", "Niet waar", "Half waar", "Onwaar"),
    "ca": ("Cert", "No és cert", "Veritat a mitges"),
    "ro": ("ADEVARAT", "Nu este adevărat", "Parțial adevărat", "Neadevărat"),
    "sv": ("Helt sant", "Stämmer inte", "Delvis sant", "Osant"),
    "da": ("Sandt", "Ikke sandt", "Delvist sandt", "Usandt"),
    "no": ("Faktisk helt sant", "Ikke sant", "Faktisk delvis sant", "Faktisk helt feil"),
    "fi": ("Totta", "Ei totta", "Osittain totta", "Epätosi"),
    "pl": ("Prawda", "To nie prawda", "Częściowa prawda", "Nieprawda", "Półprawda"),
    "cs": ("Pravda", "Není pravda", "Spíše pravda", "Nepravda"),
    "hr": ("Točno", "Nije točno", "Uglavnom tačno", "Netočno"),
    "hu": ("Igaz", "Nem igaz", "Részben igaz", "Féligazság"),
    "el": ("ΑΛΗΘΕΣ", "Δεν ισχύει", "Μισή αλήθεια", "Αναληθές"),
    "tr": ("DOĞRU", "Doğru değil", "Kısmen doğru", "Gerçek dışı", "YANLIŞ"),
    "ru": ("Это правда", "Не правда", "Большей частью правда", "Неправда", "Полуправда"),
    "uk": ("Це правда", "Це не правда", "Частково правда", "Напівправда"),
    "bg": ("Вярно", "Не е вярно", "Частично вярно", "Невярно"),
    "ar": ("صَحِيح", "غير صحيح", "صحيح جزئياً", "مضلل"),
    "fa": ("درست", "درست نیست", "نیمه\u200cدرست", "نادرست"),
    "ur": ("سچ", "سچ نہیں", "آدھا سچ"),
    "he": ("נכון", "לא נכון", "חצי נכון", "נכון ברובו"),
    "hi": ("दावा सही है", "सही नहीं", "आधा सच", "असत्य"),
    "bn": ("সত্য", "সত্য নয়", "আংশিক সত্য", "অসত্য"),
    "ta": ("உண்மை", "உண்மை இல்லை", "பாதி உண்மை"),
    "te": ("నిజం", "నిజం కాదు", "సగం నిజం", "అవాస్తవం"),
    "id": ("Benar", "Tidak benar", "Sebagian benar", "Hoaks"),
    "tl": ("Totoo", "Hindi totoo", "Medyo totoo"),
    "vi": ("Đúng", "Không đúng", "Đúng một phần"),
    "sw": ("Ni kweli", "Si kweli", "Kweli kiasi"),
    "lt": ("Tiesa", "Iš dalies tiesa", "Netiesa"),
    "lv": ("Patiesība", "Nav taisnība", "Drīzāk patiesība", "Puspatiesība"),
    "sl": ("Drži", "Ne drži", "Delno drži"),
    "sq": ("E vërtetë", "Nuk është e vërtetë", "Gjysmë e vërtetë"),
    "ka": ("სიმართლე", "მეტწილად სიმართლე", "ტყუილი"),
    "ml": ("ശരി", "ഭാഗികമായി ശരി"),
    "kn": ("ನಿಜ", "ಅರ್ಧ ಸತ್ಯ"),
    "gu": ("સાચું", "સાચું નથી"),
    "th": ("ข่าวจริง", "ไม่จริง", "จริงบางส่วน", "ข่าวปลอม"),
    "zh": ("正確", "不正确", "部分属实", "不是真的", "部分錯誤"),
    "ja": ("正確", "事実ではない", "ほぼ正確", "不正確", "事実無根"),
    "ko": ("사실", "전혀 사실 아님", "대체로 사실", "절반의 사실"),
}


def phrases(language, kind):
    return [phrase.strip(" \n*") for phrase in TABLE[language][kind].split(",")]


@pytest.mark.parametrize("language", TABLE)
def test_only_a_plain_true_word_is_true(language):
    true, *others = SAMPLES[language]
    assert {text: by_words(text, {}) for text in (true, *others)} == {true: True} | dict.fromkeys(
        others, False
    )


@pytest.mark.parametrize("language", TABLE)
def test_no_other_language_changes_a_listed_word_or_its_qualified_forms(language):
    true, qualifiers = phrases(language, "true"), phrases(language, "not") + phrases(language, "partly")
    qualified = [text for a in true for b in qualifiers for text in (f"{a} {b}", f"{b} {a}")]
    assert [text for text in true if by_words(text, {}) is not True] == []
    assert [text for text in phrases(language, "false") if by_words(text, {}) is not False] == []
    assert [text for text in qualified if by_words(text, {})] == []


@pytest.mark.parametrize(
    ("verdict", "expected"),
    [
        ("Verdict: true", True),
        ("This is correct. The figures have not changed since.", True),
        ("Not fake", True),
        ("Zero Pinocchios", True),
        ("Four Pinocchios", False),
        ("No, false", False),
        ("No", False),
        ("NO/FALSE", False),
        ("Nein falsch", False),
        ("Accurate: No", False),
        ("Sí", True),
        ("Verdadero/True", True),
        ("Verified true", True),
        ("La afirmación es verdadera", True),
        ("Fact check: True", True),
        ("Fact check", None),
        ("Mostly: true", None),
        ("True - but misleading", False),
        ("Correct. But the figure is from another year and place.", None),
        ("This photo is not fake", None),
        ("True?", None),
        ("Fact", True),
        ("FACT: the video is from 2019", None),
        ("50% true", None),
        ("Not rated", None),
        ("सोच", None),
        ("", None),
    ],
)
def test_sentences_and_doubtful_verdicts(verdict, expected):
    assert by_words(verdict, {}) is expected


def review(claim="c", date=None, headline="Checked", **rating):
    return {"claimReviewed": claim, "headline": headline, "datePublished": date, "reviewRating": rating}


def parquet(**columns):
    pq.write_table(pa.table({"claim": ["c", "d"], "title": ["T", "T"], **columns}), stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        json.dumps([review(alternateName="Vrai"), review("d", alternateName="Faux")]),
        json.dumps([{"claimReviewed": "c", "reviewRating": "True"}, review("d")]),
        json.dumps(
            [
                review(ratingValue=1, bestRating=5, name="True"),
                review("d", ratingValue=5, bestRating=5, name="Impreciso"),
            ]
        ),
        json.dumps(
            [{"claim": "c", "title": "T", "rating": True}, {"claim": "d", "title": "T", "rating": False}]
        ),
        json.dumps(
            [
                {"claim": c, "title": "T", "reviewRating": {"ratingValue": v, "bestRating": 5}}
                for c, v in ("c5", "d1")
            ]
        ),
        *(
            f"id,title,{name}\nc,,TRUE\nd,T,FALSE\n"
            for name in ("verdict", "Rating", "reviewRating.alternateName", "textualRating")
        ),
        "claim;title;ratingValue;bestRating\nc;T;5,0;5\nd;T;4,5;5\n",
        "claim,title,rating,best_rating,worst_rating\nc,T,1,1,6\nd,T,6,1,6\n",
        "claim,title,rating,bestRating,alternateName\nc,T,5,5,\nd,T,1,5,\n",
        "claim,title,verdict,rating\nc,T,,True\nd,T,,False\n",
        "claim,title,rating\nc,T,5/5\nd,T,1 / 5\n",
        "claim,title,score,max_score\nc,T,5,5\nd,T,1,5\n",
        "claim,title,Fact check rating\nc,T,True\nd,T,False\n",
        "claim,title,conclusion\nc,T,True\nd,T,False\n",
        "claim,title,verdict,date\nc,T,True,\nd,T,True,2026-01-01\nd,T,False,2026-01-02\n",
        json.dumps([review(ratingValue="Verdadero", bestRating=5), review("d", ratingValue="Falso")]),
        json.dumps([review(alternateName=["Two owls", "True"]), review("d")]),
        json.dumps([review(alternateName="5", name="True"), review("d")]),
        parquet(ratingValue=[5.0, 2.5], bestRating=[5, 5]),
        parquet(verdict=[True, False]),
        parquet(rating=[True, False]),
    ],
    ids=range(24),
)
def test_every_format_is_judged_alike_and_words_outrank_a_scale(folder, content):
    catalogue = folder.read(read_catalogue, content)
    assert (catalogue.rated_true, list(catalogue)) == ({"c"}, ["d"])
    assert len(folder.warnings) == folder.warned("'c' is rated true") == 1


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("history", "title"),
    [
        ([("2026-01-01", "False"), ("2026-02-01", "True")], None),
        ([("2026-01-01", "True"), ("2026-02-01T10:00:00+01:00", "False")], "1"),
        ([("20260101", "Misleading"), ("20260201", "False")], "1"),
        ([(None, "True"), ("2026-02-01", "False")], "1"),
        ([("2026-01-01", "True"), ("2026-02-01", "Two owls")], None),
        ([("2026-01-01", "False"), ("2026-01-01", "True")], None),
        ([(None, "False"), (None, "True")], None),
    ],
)
def test_the_latest_review_counts_and_a_tie_sends_nothing(folder, history, title, step):
    reviews = [review("c", date, str(n), alternateName=words) for n, (date, words) in enumerate(history)]
    rows = "".join(f"c,{n},{words},{date or ''}\n" for n, (date, words) in [*enumerate(history)][::step])
    for content in (json.dumps(reviews[::step]), f"claim,title,verdict,published\n{rows}"):
        catalogue = folder.read(read_catalogue, content)
        assert [each.title for each in catalogue.values()] == ([title] if title else [])
        assert catalogue.rated_true == (set() if title else {"c"})


def test_unknown_verdicts_are_counted_and_the_operator_can_class_any(folder):
    table = "claim,title,verdict\na,T,Two owls\nb,T,Two owls\nc,T,5\nd,T,Mostly true\ne,T,True\n"
    catalogue = folder.read(read_catalogue, table)
    assert [each.verdict for each in catalogue.values()] == ["Two owls", "Two owls", None, "Mostly true"]
    assert folder.warned("'Two owls' (2), '5' (1).", "--verdict")
    classes = parse_classes({"two OWLS": "true", "5": False, "Mostly true": True, "True": "False"})
    assert list(folder.read(read_catalogue, table, verdicts=classes)) == ["c", "e"]
    assert not folder.warned("not recognised")
    with pytest.raises(InputError, match="'Two owls' must be true or false, not 'maybe'"):
        parse_classes({"Two owls": "maybe"})


def test_a_label_that_is_no_verdict_is_not_delivered(folder):
    assert folder.read(read_catalogue, "claim,title,label\nc,T,Vaccines\n")["c"].verdict is None


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("claim,title,status\nc,T,Vrai\nd,T,Faux\n", "status"),
        ("claim,title,truth_score\nc,T,1\n", "truth_score"),
        (json.dumps({"claim": "c", "title": "T", "check": {"verdict": "True"}}), "check.verdict"),
    ],
)
def test_an_unread_column_that_may_hold_verdicts_is_named(folder, content, column):
    assert "c" in folder.read(read_catalogue, content)
    assert folder.warned(f"'{column}' may hold verdicts", "--field verdict=")
    folder.read(read_catalogue, content, fields={"verdict": column})
    assert not folder.warned("may hold verdicts")
