import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.core.errors import InputError
from scheduler.core.limits import Limits
from scheduler.formats.naming import Headings
from scheduler.formats.records.tables import Table
from scheduler.formats.records.text import read_blocks
from tests.formats.samples import seeded

COLUMNS = Headings({"left": "", "right": ""}, ["left", "right"])


def rows_of(path, reading):
    table = Table(path, read_blocks(path, reading), COLUMNS, reading)
    return [(line, cells.get("left"), cells.get("right")) for rows in table for line, cells in rows.records()]


def test_a_row_has_the_number_of_its_first_line(folder):
    content = 'Title\n\nleft,right\n# note\n"a\n# b",c\n,\nd,"e ""f"""\n'
    assert folder.read(rows_of, content) == [(5, "a\n# b", "c"), (8, "d", 'e "f"')]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('left,right\na,b\n"c,d\ne,f\n', "line 3: a quote opens"),
        ('left,right\n"a,b\nc,d\n"e",f\n', "line 2: a quote opens"),
        pytest.param('left,right\n"a\n' + '","\n' * 50_000, "line 2: a quote opens", id="endless"),
        ("left,right\na,b,c\n", "line 2: 3 cells"),
        ("left,right,LEFT\n", "line 1: two columns"),
        ("left,middle\n", "line 1: the header has no right"),
    ],
)
def test_a_broken_table_is_refused(folder, content, cause):
    with pytest.raises(InputError, match=cause):
        folder.read(rows_of, content)


def test_a_row_above_the_header_and_an_id_like_a_comment_are_pointed_out(folder):
    assert folder.read(rows_of, "a,b\nleft,right\n#c,d\n#no row\n") == [(3, "#c", "d")]
    assert folder.warned("line 1", "ignored")
    assert folder.warned("line 3", "read as data")


_cells = st.sampled_from(["a", "b", "é", '"q"', '"x,y;z"']) | st.sampled_from(
    [
        "",
        " a",
        "a\xa0",
        '" a"',
        '""',
        ' "a"',
        '"a"b',
        'a"b',
        '"',
        "#",
        "# c",
        '"# c"',
        "left",
        "right",
        "a\tb",
    ]
)


@settings(seeded, max_examples=300)
@given(
    st.sampled_from(",;\t "),
    st.lists(st.lists(_cells, min_size=2, max_size=2) | st.lists(_cells, max_size=3), max_size=4),
    st.sampled_from([5, 1 << 20]),
)
def test_arrow_and_python_give_the_same_rows_for_any_block_size(folder, delimiter, rows, block_bytes):
    def outcome(content, block_bytes):
        folder.limits = Limits(block_bytes=block_bytes)
        try:
            return folder.read(rows_of, content)
        except InputError as error:
            return str(error)

    content = "".join(f"{delimiter.join(row)}\n" for row in [["left", "right"], *rows])
    # A block with a comment in it is never given to Arrow.
    assert outcome(content, block_bytes) == outcome(f"{content}# note\n", 1 << 20)


@pytest.mark.parametrize("content", ["left,right\na, b\n", 'left;right\n"a";"b"\n', "left right\na b\n"])
def test_an_ordinary_table_needs_no_python_for_each_row(folder, content):
    assert folder.read(rows_of, content) == [(2, "a", "b")]
    [rows] = Table(folder.path, read_blocks(folder.path), COLUMNS, folder.reading())
    assert rows.lines == range(2, 3)  # Rows that are split in Python have a list of line numbers.
