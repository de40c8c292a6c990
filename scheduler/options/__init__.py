"""One declaration of an option gives its flag, its `PREBUNK_*` variable, its TOML key and its help.

    class HttpOptions(Options):
        panel = "HTTP"
        timeout: Duration = option(5 * SECOND, "How long to wait for a client.")
        token: SecretStr | None = option(None, "Secrets have a variable and a key, but no flag.")

    @app.command()
    @with_options
    def serve(http: HttpOptions, verbose: bool = False) -> None: ...

A flag beats a variable, which beats the file, which beats the default. May import `formats` and `core`.
"""

from scheduler.options.base import Duration, Options, Time, option
from scheduler.options.commands import with_options
from scheduler.options.groups import ReadingOptions, SchedulingOptions

__all__ = ["Duration", "Options", "ReadingOptions", "SchedulingOptions", "Time", "option", "with_options"]
