"""Spark names folders after a column, as in `language=de`. Their files get the checks of a lone file."""

import json

import pytest

from scheduler.core.errors import InputError
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.users import read_users
from tests.formats.files.test_exports import BOTH_WAYS, parquet, saved
from tests.formats.samples import edges_of

CATALOGUES = {
    "csv": lambda claim: f"claim,title\n{claim},T\n",
    "json": lambda claim: json.dumps({"claim": claim, "title": "T"}),
    "parquet": lambda claim: parquet(claim=[claim], title=["T"]),
}


def test_an_unread_column_of_verdicts_is_named(folder):
    saved(folder.path, {"language=fr/part": "claim,title,status\nc,T,Vrai\nd,T,Faux\n"})
    read_catalogue(folder.path, folder.reading())
    assert folder.warned("'status' may hold verdicts")


@pytest.mark.parametrize("kind", CATALOGUES)
@pytest.mark.parametrize("column", ["status", "truth_score"])
def test_folders_named_for_verdicts_are_noticed_and_can_be_read(folder, kind, column):
    content = CATALOGUES[kind]
    saved(folder.path, {f"{column}=Vrai/part": content("true"), f"{column}=Faux/part": content("false")})
    read_catalogue(folder.path, folder.reading())
    assert folder.warned(f"'{column}' may hold verdicts")
    assert list(read_catalogue(folder.path, folder.reading(fields={"verdict": column}))) == ["false"]
    assert not folder.warned("may hold verdicts")


def test_a_cell_may_be_a_whole_article(folder):
    article = "A line of prose\n" * 30_000
    saved(folder.path, {"language=de/part": f'claim,title,article\nc,T,"{article}"\n'})
    assert read_catalogue(folder.path, folder.reading())["c"].language == "de"


def test_an_adjacency_list_is_refused(folder):
    saved(folder.path, {"probability=0.1/part": "al bo\nbo cat\ncat\n"})
    with pytest.raises(InputError, match="adjacency list"):
        read_graph(folder.path, folder.reading())


def test_a_graph_that_says_it_is_undirected_is_read_both_ways(folder):
    saved(folder.path, {"probability=0.5/part": "# Undirected graph\nal bo\nbo cat\n"})
    assert edges_of(read_graph(folder.path, folder.reading())) == dict.fromkeys(BOTH_WAYS, 0.5)


@pytest.mark.parametrize(
    ("parts", "column"),
    [
        ({"language=de/part": "user,note\nana,\nben,unsubscribed\n"}, "note"),
        ({"opted_in=false/part": "user\nben\n"}, "opted_in"),
        ({"status=unsubscribed/part": parquet(user=["ben"])}, "status"),
    ],
)
def test_a_column_about_consent_is_named(folder, parts, column):
    read_users(saved(folder.path, parts), folder.reading())
    assert folder.warned(f"the column '{column}' may say who wants prebunks")
