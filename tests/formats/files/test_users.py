import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.formats.files.users import read_users, write_users
from tests.formats.samples import ids, seeded


@pytest.mark.parametrize(
    "content",
    [
        "007\nid\nNA\nSmith, J\n",
        '# guarded\n 007 \r\n\r\nid\r\n"NA"\r\n007\r\nSmith, J',
        'User ID\n007\nid\nNA\n"Smith, J"\n',
        '007,,\nid,,\n,,\nNA,,\n"Smith, J",,\n',
        "Users;\n;\nname;user\nx;007\ny;id\nz;NA\nw;Smith, J\n",
    ],
)
def test_an_ordinary_list_is_read_without_a_word(folder, content):
    assert folder.read(read_users, content).to_pylist() == ["007", "id", "NA", "Smith, J"]
    assert not folder.warnings


@pytest.mark.parametrize(
    ("content", "warning"), [("\n", "nobody"), ("a,1\nb,2\n", "header"), ("1,2E+18", "rounded")]
)
def test_a_suspicious_list_gets_a_warning(folder, content, warning):
    folder.read(read_users, content)
    assert folder.warned(warning)


def test_json_is_not_taken_for_ids(folder):
    with pytest.raises(InputError, match="JSON"):
        folder.read(read_users, '["a", "b"]')


@settings(seeded, max_examples=250)
@given(st.lists(ids, max_size=6, unique=True))
def test_our_own_file_round_trips(folder, names):
    write_users(texts(names), folder.path)
    assert read_users(folder.path, folder.reading()).to_pylist() == names


def test_plain_ids_are_written_plainly_and_a_failure_keeps_the_old_file(folder):
    write_users(texts(["007", "a#b"]), folder.path)
    with pytest.raises(InputError, match="control character"):
        write_users(texts(["a\rb"]), folder.path)
    assert folder.path.read_text() == "007\na#b\n"
    assert list(folder.path.parent.iterdir()) == [folder.path]
