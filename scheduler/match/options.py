"""The options of `match`. They are apart from its work, so that `--help` is quick."""

from pathlib import Path

from scheduler.core.units import DAY, SECOND
from scheduler.logs import LogFormat, LogLevel
from scheduler.options import Duration, Options, option
from scheduler.options.groups import CATALOGUE_HELP


class MatchOptions(Options):
    panel = "Matching"

    catalogue_: Path = option(..., CATALOGUE_HELP)
    posts: Path | None = option(None, "A recording of posts. Without it, they come live: on Kafka or a pipe.")
    lookback: Duration = option(3 * DAY, "A post from at most this long before its review becomes a share.")
    posts_topic: str = option("posts", "Where raw posts come from.", metavar="TOPIC")
    input_topic: str = option("shares", "The daemon's input, where the events go.", metavar="TOPIC")
    group: str = option(
        "prebunk-match", "Processes of one group share the posts. Not the daemon's.", metavar="NAME"
    )
    session_timeout: Duration = option(
        8 * SECOND, "How long a process may be silent before its work moves.", gt=0
    )
    http: str | None = option(None, "The address of the metrics and probes.", metavar="HOST:PORT")
    log_format: LogFormat = option("text", "text, or json for one object a line.")
    log_level: LogLevel = option("info", "The least severe level that is logged.")
