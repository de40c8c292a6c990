"""Usage errors, the missing extra, and the options that the pages name."""

import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from scheduler.bluesky import cli
from scheduler.bluesky.options import ReadOptions, ServeOptions, SetupOptions
from scheduler.core.errors import InputError
from scheduler.options.sources import Sources
from tests.bluesky import wire
from tests.bluesky.running import PAGE

WITHOUT_EXTRA = """
import sys
sys.modules.update(dict.fromkeys(["aiohttp", "cryptography", "jwt", "libipld", "kafka", "numba", "ortools"]))
from scheduler.bluesky.cli import main
main()
"""


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [("--help", 0, "serve"), ("serve --database bridge.db", 2, "pip install '.[bluesky]'")],
)
def test_without_the_extra_it_helps_and_says_how_to_install(tmp_path, arguments, status, text):
    command = [sys.executable, "-c", WITHOUT_EXTRA, *arguments.replace("bridge", f"{tmp_path}/b").split()]
    done = subprocess.run(command, capture_output=True, text=True, input="")
    assert (done.returncode, text in done.stdout + done.stderr, list(tmp_path.iterdir())) == (
        status,
        True,
        [],
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("read --relay localhost:1", "--relay: must be wss://HOST or ws://HOST"),
        ("read --relay ws://localhost:port", "--relay: "),
        ("read --relay ws://me:hunter2@localhost", "with no login"),
        (
            "read --relay ws://localhost --feed at://team.test/app.bsky.feed.generator/a",
            "--feed: must be at://DID/",
        ),
        ("read --relay ws://localhost --horizon 0", "--horizon"),
        ("setup --account a --service-did feed.test", "such as did:web:"),
        ("setup --account a", "PREBUNK_APP_PASSWORD"),
        ("setup --account a --app-password-file secret --pds http://localhost", "must be https://"),
    ],
)
def test_a_bad_option_is_named(arguments, cause):
    error = (
        CliRunner()
        .invoke(cli.app, [*arguments.split(), "--database", "none", "--catalogue", "none"])
        .exception
    )
    assert (type(error), cause in str(error), "hunter2" in str(error)) == (InputError, True, False)


def test_the_password_comes_from_a_variable_or_a_file_and_has_no_flag(tmp_path):
    (tmp_path / "secret").write_text("abcd-efgh\n")
    given = {"account": "a", "catalogue": "c", "database": "d"}
    for variable, value in [
        ("PREBUNK_APP_PASSWORD", "abcd-efgh"),
        ("PREBUNK_APP_PASSWORD_FILE", f"{tmp_path}/secret"),
    ]:
        assert Sources(given, {variable: value}, None).load(SetupOptions).password() == "abcd-efgh"
    assert "--app-password" not in {item.flag for item in SetupOptions.declared()}


def test_a_database_serves_one_feed(store):
    with pytest.raises(InputError, match="--feed is required"):
        store.bind_feed(None)
    assert store.bind_feed(wire.FEED) == store.bind_feed(None)
    with pytest.raises(InputError, match="belongs to the feed"):
        store.bind_feed(f"{wire.FEED}-2")


@pytest.mark.parametrize(
    ("page", "declared_elsewhere"),
    [
        (PAGE, {"--bootstrap-servers", "--help", "--retract", "--users"}),
        (PAGE.parent / "internals" / PAGE.name, set()),
    ],
    ids=["manual", "internals"],
)
def test_every_option_that_a_page_names_exists(page, declared_elsewhere):
    declared = {item.flag for group in (SetupOptions, ReadOptions, ServeOptions) for item in group.declared()}
    named = set(re.findall(r"`(?:\w+ )?(--[\w-]+)", page.read_text()))
    assert named & declared
    assert named - declared == declared_elsewhere
