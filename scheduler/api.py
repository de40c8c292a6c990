"""The engine for a Python program: one event in, its deliveries out, in plain types."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

from scheduler.core import event_time
from scheduler.core.arrays import Texts, texts
from scheduler.core.deliveries import Deliveries
from scheduler.core.engine import Engine
from scheduler.core.errors import InputError
from scheduler.core.events import (
    ALL_CLAIMS,
    Content,
    Erase,
    Event,
    Follow,
    Guard,
    Pause,
    Prebunk,
    Resume,
    Retract,
    Share,
    Step,
    Unfollow,
    Unguard,
    in_steps,
    words_of,
)
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings, beta_for
from scheduler.core.units import NEVER
from scheduler.formats.agreement.live import Watch, guarded_against
from scheduler.formats.agreement.recorded import review
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.files.events import read_recorded
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.models import with_model
from scheduler.formats.files.networkx_graphs import from_networkx
from scheduler.formats.files.users import with_users
from scheduler.formats.languages import parse_language
from scheduler.formats.limits import shown
from scheduler.formats.links import Appearances
from scheduler.formats.messages.fields import (
    checked_content,
    parse_details,
    parse_id,
    parse_profile,
    parse_sources,
)
from scheduler.formats.reading import DateOrder, Direction, Reading
from scheduler.formats.time_zones import with_local_time
from scheduler.formats.times import MICROSECOND, parse_duration, parse_rate, parse_time, to_datetime
from scheduler.formats.verdicts import parse_classes

if TYPE_CHECKING:
    import networkx as nx


__all__ = ["Content", "Delivery", "Scheduler"]

#: Opaque text. The number 7 is the id "7".
Id: TypeAlias = str | int
#: A datetime, which is UTC if it has no zone; RFC 3339; or Unix seconds.
Time: TypeAlias = datetime | str | float
#: A timedelta, or text such as "60s".
Duration: TypeAlias = timedelta | str
File: TypeAlias = str | PathLike[str]
Reason: TypeAlias = Literal["exposed", "early", "scheduled"]

_DEFAULT = Settings()
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Delivery:
    """Show `user` the prebunk for `claim`. Times are in UTC."""

    #: The same in every run over the same input.
    id: str
    user: str
    claim: str
    time: datetime
    reason: Reason
    #: If exposed: whose share did it, unless that is withheld or no longer known.
    followee: str | None
    #: If scheduled: the chance that the claim ever exposes the user, and an early estimate of when.
    risk: float | None
    expected_exposure: datetime | None
    content: Content | None
    #: If false, as in the user's quiet hours: show it, and do not push it.
    interrupt: bool = True
    #: With `max_rate`: what a push is worth. Higher is worth more.
    priority: float | None = None


class Scheduler:
    """Decides who gets which prebunk, and when. It has no clock: time moves with the calls. Not thread-safe.

    `graph` is a networkx graph or a graph file. **An edge from a to b means that a follows b**, so claims
    flow from b to a, unless `edge_direction` says otherwise. An undirected edge goes both ways.
    `users` are the guarded ids, or a file of them; without it, everyone is guarded. The other arguments are
    the command line's options of the same names, with the defaults of a replay.

    Each method returns the deliveries of the ticks that close before its time, then those that it causes.
    Bad input raises `InputError` and changes nothing.
    """

    def __init__(
        self,
        graph: "nx.Graph | File",
        *,
        users: Iterable[Id] | File | None = None,
        policy: str = _DEFAULT.policy,
        tick: Duration = _DEFAULT.tick * MICROSECOND,
        claim_ttl: Duration = _DEFAULT.claim_ttl * MICROSECOND,
        beta: float | None = None,
        load_half_life: Duration | None = None,
        horizon: int = _DEFAULT.horizon,
        solver: str = _DEFAULT.solver,
        estimator: str = _DEFAULT.estimator,
        min_risk: float | None = None,
        max_claims: int = _DEFAULT.max_claims,
        holdout: float = _DEFAULT.holdout,
        quiet_hours: str | None = None,
        time_zone: str = _DEFAULT.zones.default,
        daily_cap: int | None = None,
        max_rate: str | None = None,
        stale_after: Duration | None = None,
        omit_followee: bool = False,
        model: File | None = None,
        catalogue: Mapping[str, Content] | File | None = None,
        language: str | None = None,
        edge_direction: Direction | None = None,
        encoding: str | None = None,
        date_order: DateOrder | None = None,
        fields: Mapping[str, str] | None = None,
        verdicts: Mapping[str, bool] | None = None,
    ) -> None:
        settings = Settings(
            policy=policy,
            tick=_duration(tick),
            claim_ttl=_duration(claim_ttl),
            beta=beta_for(
                beta, None if load_half_life is None else _duration(load_half_life), _duration(tick)
            ),
            horizon=horizon,
            solver=solver,
            estimator=estimator,
            max_claims=max_claims,
            holdout=holdout,
            daily_cap=daily_cap,
            max_rate=None if max_rate is None else parse_rate(max_rate),
            stale_after=None if stale_after is None else _duration(stale_after),
            omit_followee=omit_followee,
            language=None if language is None else parse_language(language),
        )
        settings = with_local_time(settings, quiet_hours, time_zone)
        settings = with_model(settings, None if model is None else Path(model), min_risk)
        self._reading = reading = Reading(
            edge_direction,
            encoding,
            date_order,
            fields=parse_sources(fields or {}),
            verdicts=parse_classes(verdicts or {}),
        )
        self._graph = _graph(graph, reading)
        settings, self._guarded = _with_users(settings, users, reading)
        self._appearances = appearances = Appearances(_catalogue(catalogue, reading))
        self._engine = engine = Engine(self._graph, settings, self._guarded, catalogue=appearances.catalogue)
        self._watch = Watch(
            *(self._graph, self._guarded, appearances, settings.claim_ttl),
            strangers=lambda: engine.totals.unknown_users,
            warn=reading.warn,
        )
        if mismatch := guarded_against(self._graph, self._guarded):
            reading.warn(mismatch)

    def share(self, user: Id, claim: Id, time: Time, posted: Time | None = None) -> list[Delivery]:
        """The user spreads the claim. `posted` is when they did so, if that is reported later."""
        times = self._time(time), None if posted is None else self._time(posted)
        return self._feed(Share(parse_id(user, "user"), parse_id(claim, "claim"), *times))

    def follow(
        self, follower: Id, followee: Id, time: Time, probability: float | None = None
    ) -> list[Delivery]:
        """Following someone who has shared an active claim is an exposure."""
        if probability is not None and not 0 <= probability <= 1:
            raise InputError(f"the probability must be from 0 to 1, not {shown(probability)}")
        ends = parse_id(follower, "follower"), parse_id(followee, "followee")
        return self._feed(Follow(*ends, self._time(time), probability))

    def unfollow(self, follower: Id, followee: Id, time: Time) -> list[Delivery]:
        ends = parse_id(follower, "follower"), parse_id(followee, "followee")
        return self._feed(Unfollow(*ends, self._time(time)))

    def guard(
        self, user: Id, time: Time, time_zone: str | None = None, language: str | None = None
    ) -> list[Delivery]:
        """Schedule for this user from now on, unless `time` is before their last `unguard` or `erase`.

        Without `time_zone` or `language`, theirs stays as it is.
        """
        return self._feed(
            Guard(parse_id(user, "user"), self._time(time), *parse_details(time_zone, language))
        )

    def unguard(self, user: Id, time: Time) -> list[Delivery]:
        """Send this user nothing more."""
        return self._feed(Unguard(parse_id(user, "user"), self._time(time)))

    def profile(
        self, user: Id, time: Time, time_zone: str | None = None, language: str | None = None
    ) -> list[Delivery]:
        """Set the user's time zone, language or both, without guarding them."""
        return self._feed(parse_profile(parse_id(user, "user"), self._time(time), time_zone, language))

    def erase(self, user: Id, time: Time) -> list[Delivery]:
        """Opt the user out, and forget their shares, follows and prebunks. A `guard` starts them afresh."""
        return self._feed(Erase(parse_id(user, "user"), self._time(time)))

    def pause(self, claim: Id | None, time: Time) -> list[Delivery]:
        """Decide nothing for this claim, or with None for any claim, until `resume`."""
        return self._feed(Pause(ALL_CLAIMS if claim is None else parse_id(claim, "claim"), self._time(time)))

    def resume(self, claim: Id | None, time: Time) -> list[Delivery]:
        """End a pause. Whoever was exposed meanwhile gets their prebunk now, and is not interrupted."""
        return self._feed(Resume(ALL_CLAIMS if claim is None else parse_id(claim, "claim"), self._time(time)))

    def retract(self, claim: Id, time: Time) -> list[Delivery]:
        """Send nothing more for this claim, even if it is shared again."""
        return self._feed(Retract(parse_id(claim, "claim"), self._time(time)))

    def prebunk(self, claim: Id, content: Content, time: Time) -> list[Delivery]:
        """Set the claim's words in the content's language, or with no language in all; or only its harm."""
        event = Prebunk(parse_id(claim, "claim"), checked_content(content), self._time(time))
        return self._feed(cast(Prebunk, self._announced(event)))

    def advance(self, until: Time) -> list[Delivery]:
        """Close every tick at or before `until`. Call it while no events come, or nothing is scheduled."""
        return list(self._plain(event_time.advance(self._engine, self._time(until))))

    def replay(self, events: File) -> Iterator[Delivery]:
        """An events file, then the tick of its last event, as `prebunk-replay run` does it.

        The work is done as the result is iterated. Exhaust it before the next call.
        """
        # A file that is refused must not have changed what links mean.
        appearances = Appearances(self._appearances.catalogue, self._engine.view.contents)
        recorded = read_recorded(Path(events), self._reading, appearances)
        # After other events, the files alone no longer say whom the scheduler knows.
        is_first = self._engine.clock == NEVER
        inputs = self._graph, self._guarded, appearances.catalogue, self._engine.settings.claim_ttl
        review(recorded, *inputs, self._reading, is_replay=is_first)
        return self._plain(event_time.run(self._engine, map(self._announced, recorded.steps)))

    def _announced(self, step: Step) -> Step:
        if isinstance(step, Prebunk):
            self._appearances.announce(step.claim, step.content)
        return step

    def _time(self, time: Time) -> int:
        return parse_time(time, self._reading.date_order)

    def _feed(self, event: Event) -> list[Delivery]:
        [step] = in_steps([event])
        self._watch.step(step)
        deliveries = list(self._plain(event_time.feed(self._engine, [step])))
        self._watch.review()
        return deliveries

    def _plain(self, outputs: Iterable[Deliveries]) -> Iterator[Delivery]:
        for deliveries in outputs:
            for sent in deliveries:
                id_, user, claim, time, reason, followee, risk, expected, content, interrupt, priority = sent
                label = cast(Reason, reason.label)
                exposure = None if expected is None else to_datetime(expected)
                at, words = to_datetime(time), words_of(content)
                yield Delivery(
                    id_, user, claim, at, label, followee, risk, exposure, words, interrupt, priority
                )
        self._engine.state.release_users()
        self._appearances.forget(self._engine.take_dropped())
        if ignored := self._engine.take_ignored():
            _log.warning("%d guards were ignored: each is dated before its user's last opt-out", len(ignored))
        # Not an exception, which would lose the deliveries of the ticks that closed on the way.
        if refused := self._engine.take_refused():
            _log.warning(
                "%d shares were refused, the first of the claim %s: max_claims claims are active",
                *(len(refused), shown(refused[0].claim)),
            )


def _duration(duration: Duration) -> int:
    return duration // MICROSECOND if isinstance(duration, timedelta) else parse_duration(str(duration))


def _graph(graph: "nx.Graph | File", reading: Reading) -> LoadedGraph:
    if isinstance(graph, str | PathLike):
        return read_graph(Path(graph), reading)
    if not hasattr(graph, "is_directed"):
        raise InputError(f"the graph must be a networkx graph or a file, not a {type(graph).__name__}")
    return from_networkx(graph, reading.edge_direction or "follows", reading.fields)


def _with_users(
    settings: Settings, users: Iterable[Id] | File | None, reading: Reading
) -> tuple[Settings, Texts | None]:
    if isinstance(users, str | PathLike):
        return with_users(settings, Path(users), reading)
    return settings, None if users is None else texts(parse_id(user, "user") for user in users).unique()


def _catalogue(catalogue: Mapping[str, Content] | File | None, reading: Reading) -> dict[str, Content]:
    if isinstance(catalogue, str | PathLike):
        return read_catalogue(Path(catalogue), reading)
    contents = (catalogue or {}).items()
    return {parse_id(claim, "claim"): checked_content(content) for claim, content in contents}
