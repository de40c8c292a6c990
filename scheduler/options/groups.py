"""The options that the daemon and a replay share."""

import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, ValidationInfo, field_validator

from scheduler.core.arrays import Texts
from scheduler.core.contents import Catalogue
from scheduler.core.errors import lookup_option
from scheduler.core.planning.estimators import ESTIMATORS
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings, beta_for
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.files.models import with_model
from scheduler.formats.files.users import with_users
from scheduler.formats.languages import parse_language
from scheduler.formats.messages.fields import parse_sources
from scheduler.formats.reading import DEFAULT_READING, DateOrder, Direction, Reading
from scheduler.formats.records.text import check_encoding
from scheduler.formats.time_zones import parse_quiet_hours, parse_zone, with_local_time
from scheduler.formats.times import parse_rate
from scheduler.formats.verdicts import parse_classes
from scheduler.options.base import Duration, Options, option
from scheduler.options.sources import expanded

CATALOGUE_HELP = "Each claim's prebunk and appearances: a table, JSON or ClaimReview."
_DEFAULT = Settings()
_AS_IN_SETTINGS = {field.name for field in fields(Settings)} - {"model", "quiet_hours", "zones", "max_rate"}


class SchedulingOptions(Options):
    panel = "Scheduling"
    rivals = (("beta", "load_half_life"),)

    policy: str = option(_DEFAULT.policy, f"One of {', '.join(POLICIES)}.", metavar="NAME")
    tick: Duration = option(_DEFAULT.tick, "How often scheduled prebunks are decided.")
    claim_ttl: Duration = option(_DEFAULT.claim_ttl, "A claim unshared for this long is forgotten.")
    beta: float = option(_DEFAULT.beta, "The part of a user's load that is left after one tick.")
    load_half_life: Duration | None = option(
        None, "Instead of --beta: a user's load halves in this time, whatever the tick.", gt=0
    )
    horizon: int = option(_DEFAULT.horizon, "How many follow-hops upstream a share brings a claim in reach.")
    solver: str | None = option(
        None, "glop (the daemon's default) or closed-form (a replay's). Same deliveries.", metavar="NAME"
    )
    estimator: str = option(_DEFAULT.estimator, f"One of {', '.join(ESTIMATORS)}.", metavar="NAME")
    min_risk: float | None = option(
        None,
        f"A claim less likely than this to expose a user waits. Default: --model's, or {_DEFAULT.min_risk}.",
    )
    max_lps: int = option(_DEFAULT.max_lps, "LPs that GLOP solves in a tick; the closed form does the rest.")
    max_claims: int = option(_DEFAULT.max_claims, "Active claims at most; a share of one more is refused.")
    users: Path | None = option(None, "Guarded ids, one a line. Without it, everyone is guarded.")
    holdout: float = option(
        _DEFAULT.holdout, "This part of the guarded users gets nothing, as a control group.", metavar="PART"
    )
    quiet_hours: str | None = option(
        None, "Local hours in which nothing interrupts a user, such as 22:00-08:00.", metavar="FROM-TO"
    )
    time_zone: Annotated[str, AfterValidator(parse_zone)] = option(
        _DEFAULT.zones.default, "The IANA time zone of users who have none of their own.", metavar="NAME"
    )
    daily_cap: int | None = option(
        None, "Deliveries that may interrupt a user in one local day.", metavar="N"
    )
    max_rate: Annotated[str, AfterValidator(lambda text: parse_rate(text) and text)] | None = option(
        None, "Deliveries that may interrupt in each window, over all users, such as 2000/1m.", metavar="N/D"
    )
    stale_after: Duration | None = option(
        None, "A prebunk for a share that is older than this does not interrupt. Default: off."
    )
    omit_followee: bool = option(False, "No delivery says whose share exposed the user.")
    model: Path | None = option(None, "The propagation model, as `fit` writes it.")
    catalogue_: Path | None = option(None, CATALOGUE_HELP)
    language: Annotated[str, AfterValidator(parse_language)] | None = option(
        None, "The prebunk's language for a user whose own has none.", metavar="TAG"
    )

    @field_validator("quiet_hours")
    @classmethod
    def _are_hours(cls, text: str | None) -> str | None:
        return text if text and parse_quiet_hours(text) else None

    @field_validator(*_AS_IN_SETTINGS, check_fields=False)
    @classmethod
    def _fits_settings(cls, value: Any, info: ValidationInfo) -> Any:
        """`Settings` has the rules. Asking it field by field lets an error say where the value was given."""
        if value is None:
            return None
        if info.field_name in ("policy", "solver", "estimator"):
            value = value.lower().replace("_", "-")
        if info.field_name == "policy":
            lookup_option("policy", POLICIES, value)
        if info.field_name == "estimator":
            lookup_option("estimator", ESTIMATORS, value)
        replace(_DEFAULT, **{str(info.field_name): value})
        return value

    def settings(self, default_solver: str = _DEFAULT.solver) -> Settings:
        values = self.model_dump(include=_AS_IN_SETTINGS - {"min_risk"})
        beta = self.beta if "beta" in self.model_fields_set else None
        values["beta"] = beta_for(beta, self.load_half_life, self.tick)
        values["max_rate"] = parse_rate(self.max_rate) if self.max_rate else None
        values["solver"] = self.solver or default_solver
        settings = with_local_time(Settings(**values), self.quiet_hours, self.time_zone)
        return with_model(settings, self.model, self.min_risk)

    def with_users(
        self, settings: Settings, reading: Reading = DEFAULT_READING
    ) -> tuple[Settings, Texts | None]:
        """`settings` with the users' own time zones; and who is guarded, or None if everyone is."""
        return with_users(settings, self.users, reading) if self.users else (settings, None)

    def catalogue(self, reading: Reading = DEFAULT_READING) -> Catalogue:
        return read_catalogue(self.catalogue_, reading) if self.catalogue_ else Catalogue()


class ReadingOptions(Options):
    panel = "Reading files and messages"

    edge_direction: Direction | None = option(
        None,
        "What an edge 'a b' means if no header says: follows (a follows b), flows (b follows a) or mutual.",
    )
    encoding: Annotated[str, AfterValidator(lambda name: name and check_encoding(name))] | None = option(
        None, "The code page of files that are not Unicode, such as cp1251.", metavar="NAME"
    )
    date_order: DateOrder | None = option(None, "Whether 01/02/2026 has the day (dmy) or month (mdy) first.")
    field: Annotated[dict[str, str], AfterValidator(parse_sources)] = option(
        {},
        "The column or dotted JSON path that holds one of our fields, as user=actor.handle. Repeatable.",
        metavar="NAME=SOURCE",
    )
    verdict: Annotated[dict[str, Any], AfterValidator(parse_classes)] = option(
        {},
        "Class a verdict as true (no prebunk) or false, as 'Five stars=true'. Repeatable.",
        metavar="WORDS=CLASS",
    )
    graph_cache: str | None = option(
        None,
        "Where large graphs are kept in binary form, or 'off'. Default: ~/.cache/prebunk-scheduler.",
        metavar="DIR",
    )

    def reading(self) -> Reading:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "prebunk-scheduler")
        cache = expanded(self.graph_cache or usual)
        is_off = self.graph_cache in ("off", "false") or str(cache).startswith("~")
        options = self.edge_direction, self.encoding, self.date_order, None if is_off else cache, self.field
        return Reading(*options, verdicts=self.verdict)
