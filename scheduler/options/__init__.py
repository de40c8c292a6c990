"""One declaration of an option gives its flag, its `PREBUNK_*` variable, its TOML key and its help.

    class HttpOptions(Options):
        panel = "HTTP"
        timeout: Duration = option(5 * SECOND, "How long to wait for a client.")
        token: SecretStr | None = option(None, "Secrets have a variable and a key, but no flag.")

    @app.command()
    @with_options
    def serve(http: HttpOptions, verbose: bool = False) -> None: ...

The first that is given counts: flag, variable, file, default. May import `formats` and `core`.
"""

from scheduler.options.base import Duration, Options, option
from scheduler.options.groups import ReadingOptions, SchedulingOptions
from scheduler.options.sources import with_options

__all__ = ["Duration", "Options", "ReadingOptions", "SchedulingOptions", "option", "with_options"]
