"""The options of `prebunk-bluesky`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias
from urllib.parse import urlsplit

from pydantic import AfterValidator, SecretStr

from scheduler.bluesky.names import GENERATOR, is_did, is_feed_uri, is_record_key
from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.formats.languages import parse_language
from scheduler.formats.limits import shown
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.text import check_encoding, read_text
from scheduler.formats.verdicts import parse_classes
from scheduler.logs import LogFormat, LogLevel
from scheduler.options import Duration, Options, option
from scheduler.options.address import Address

_DAEMON = Settings()


def _server(*schemes: str) -> AfterValidator:
    def checked(text: str) -> str:
        url = urlsplit(text)
        if url.scheme not in schemes or not url.hostname or url.port == 0 or url.query or url.username:
            forms = " or ".join(f"{scheme}://HOST" for scheme in schemes)
            raise ValueError(f"must be {forms}, with no login")
        # An address copied from a manual may have a method on its end.
        return text.partition("/xrpc/")[0].rstrip("/")

    return AfterValidator(checked)


def _checked(is_valid: Callable[[str], bool], expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not is_valid(text):
            raise ValueError(f"must be {expected}, not {shown(text)}")
        return text

    return AfterValidator(check)


_Http: TypeAlias = Annotated[str, _server("https", "http")]
_Feed: TypeAlias = Annotated[str, _checked(is_feed_uri, f"at://DID/{GENERATOR}/NAME, as `setup` prints it")]
_Did: TypeAlias = Annotated[str, _checked(is_did, "a DID, such as did:web:feed.example.org")]
_RecordKey: TypeAlias = Annotated[str, _checked(is_record_key, "letters, digits and '-'")]
_Address: TypeAlias = Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))]


class BridgeOptions(Options):
    panel = "Bridge"

    database: Path = option(..., "The SQLite file that setup, read and serve share. Created if missing.")
    allow_local: bool = option(False, "Permit plain HTTP and private addresses, as on a test network.")
    log_format: LogFormat = option("text", "text, or json for one object a line.")
    log_level: LogLevel = option("info", "The least severe level that is logged.")


class CatalogueOptions(BridgeOptions):
    catalogue: Path = option(..., "Each claim's prebunk and appearances: CSV, JSON Lines or ClaimReview.")
    encoding: Annotated[str, AfterValidator(check_encoding)] | None = option(
        None, "The catalogue's code page, if it is not Unicode.", metavar="NAME"
    )
    verdict: Annotated[dict[str, Any], AfterValidator(parse_classes)] = option(
        {}, "Class a verdict as true (no prebunk) or false. Repeatable.", metavar="WORDS=CLASS"
    )

    def reading(self) -> Reading:
        return Reading(encoding=self.encoding, verdicts=self.verdict)


class RunningOptions(BridgeOptions):
    """What the two commands that keep running share."""

    feed: _Feed | None = option(None, "The feed's address. Default: as `setup` stored it.", metavar="AT-URI")
    plc: _Http = option("https://plc.directory", "The directory of did:plc accounts.", metavar="URL")
    input_topic: str = option("shares", "The daemon's input topic.", metavar="TOPIC")
    http: _Address | None = option(
        None, "Metrics and probes. Default: 127.0.0.1, port 9789 (read) or 9790 (serve).", metavar="HOST:PORT"
    )


class ReadOptions(CatalogueOptions, RunningOptions):
    relay: Annotated[str, _server("wss", "ws")] = option(..., "Whose firehose to follow.", metavar="URL")
    horizon: int = option(_DAEMON.horizon, "The daemon's: how many follow-hops to keep.", ge=1, le=16)
    claim_ttl: Duration = option(_DAEMON.claim_ttl, "The daemon's: how long to know a matched post.", gt=0)
    max_follows: int = option(10_000, "How many of one account's follows to fetch.", ge=1)
    lookback_frames: int = option(
        100_000, "With no cursor, as at the first start: how many frames before the newest to read.", ge=0
    )
    restate: bool = option(
        False, "Keep shares too, and at each start repeat everything, for a daemon that starts from nothing."
    )


class ServeOptions(RunningOptions):
    listen: _Address = option("127.0.0.1:9791", "Where to answer for the feed.", metavar="HOST:PORT")
    service_did: _Did | None = option(
        None, "Whom tokens must be meant for. Default: as `setup` stored it.", metavar="DID"
    )
    output_topic: str = option("prebunks", "The daemon's output topic.", metavar="TOPIC")


class SetupOptions(CatalogueOptions):
    account: str = option(..., "The team's handle or DID.", metavar="HANDLE")
    app_password: SecretStr | None = option(None, "An app password of that account.")
    app_password_file: Path | None = option(
        None, "A file that holds the app password. PREBUNK_APP_PASSWORD may hold it instead."
    )
    pds: _Http = option("https://bsky.social", "The server that the account logs in at.", metavar="URL")
    service_did: _Did | None = option(
        None, "did:web: and the public host name of `serve`. Needed the first time.", metavar="DID"
    )
    feed_name: _RecordKey | None = option(
        None, "The end of the feed's address. Default: as before, or prebunks.", metavar="NAME"
    )
    display_name: str | None = option(
        None, "The feed's name in apps. Default: as before, or Prebunks.", min_length=1, max_length=24
    )
    description: str | None = option(None, "What apps say of the feed. Default: as before.", max_length=300)
    language: Annotated[str, AfterValidator(parse_language)] | None = option(
        None, "The language of the reviews that name none. Default: as before.", metavar="TAG"
    )

    def password(self) -> str:
        if bool(self.app_password) == bool(self.app_password_file):
            raise InputError("give the app password in one of PREBUNK_APP_PASSWORD and --app-password-file")
        if self.pds.startswith("http:") and not self.allow_local:
            raise InputError("--pds must be https:// to keep the password secret, unless --allow-local")
        if self.app_password_file:
            return read_text(self.app_password_file, DEFAULT_READING).strip()
        return self.app_password.get_secret_value().strip() if self.app_password else ""
