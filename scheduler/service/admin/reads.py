"""The routes that only read. Each is a method, whose parameters are the request's."""

from contextlib import suppress
from typing import Annotated

from msgspec import Meta

from scheduler.admin.answers import MAX_CLAIMS, SORTS, Answer, add_counts, sort_by_reach
from scheduler.core.arrays import texts
from scheduler.core.contents import choose_version
from scheduler.core.errors import InputError, lookup_option
from scheduler.core.events import ALL_CLAIMS
from scheduler.core.network.live_graph import shard_of
from scheduler.core.queries.claims import PERIODS, ClaimFacts
from scheduler.core.units import NEVER, SECOND
from scheduler.formats.limits import shown
from scheduler.formats.messages.shapes import Content, IdText
from scheduler.formats.times import format_time
from scheduler.service.admin.ranking import Rankings
from scheduler.service.admin.shards import Shards
from scheduler.service.monitoring.explain_route import pending_as_json, time_as_json
from scheduler.service.shard.queries import ANSWER_WITHIN
from scheduler.service.shard.served import ServedShard

_TITLE_LENGTH = 200
#: The seconds allowed for a user's facts, which may list millions of followers.
_USER_WITHIN = 30.0
_USER_TIMES = "erased_at", "opted_in_at", "opted_out_at", "last_delivery"
#: The facts about a user that only their own shard has.
_OWN_SHARD = "prebunks", "pending", "load", "peak_load", "last_delivery", "pushes_today", "pushes_yesterday"


class Reads:
    def __init__(self, shards: Shards) -> None:
        self._shards, self._rankings = shards, Rankings()

    def status(self) -> Answer:
        """Waits for no shard, so it answers even while one is blocked."""
        topology, shards = self._shards.topology, self._shards.served()
        engine = shards[0].state.engine if shards else None
        pauses = dict(engine.view.pauses) if engine else {}
        metrics = [shard.loop.reader.metrics for shard in shards]
        return self._shards.covering(shards) | {
            "group": topology.group,
            "clock": topology.clock,
            "present": format_time(shards[0].present) if shards else None,
            "stores": topology.cluster is not None,
            "shadow": topology.shadow,
            "problem": self._shards.problem(shards),
            "paused": ALL_CLAIMS in pauses,
            "paused_since": time_as_json(pauses.pop(ALL_CLAIMS, NEVER)),
            "paused_claims": len(pauses),
            "ramping": bool(engine and engine.view.ramps_end > shards[0].present),
            "active_claims": engine.view.active_claims if engine else 0,
            "read_until": time_as_json(
                min((each.loop.reader.clock.watermark for each in shards), default=NEVER)
            ),
            "behind": max((shard.loop.reporter.lag for shard in shards), default=0),
            "owed": sum(shard.loop.reporter.owed for shard in shards),
            "serving_since": time_as_json(max((shard.since for shard in shards), default=NEVER)),
            "last_hour": {
                "shares": max((each.recent_shares.total for each in metrics), default=0),
                "pushes": sum(each.recent_pushes.total for each in metrics),
                "silent": sum(each.recent_silent.total for each in metrics),
            },
            **{key: engine and getattr(engine.settings, key) for key in ("policy", "language", "daily_cap")},
            "cap": _cap(shards),
        }

    def claims(
        self,
        search: Annotated[str, Meta(max_length=200)] = "",
        sort: str = "rising",
        limit: Annotated[int, Meta(ge=1, le=MAX_CLAIMS)] = 100,
        claims: Annotated[tuple[IdText, ...], Meta(max_length=MAX_CLAIMS)] = (),
    ) -> Answer:
        """The first claims in an order, or else those that `claims` names."""
        lookup_option("sort", SORTS, sort)
        shards, names, total = self._shards.some(), list(claims), len(claims)
        if not claims:
            names, total = self._rankings.get(shards[0]).first(search, sort, limit)
        rows = _rows(shards, names)
        for row in rows:
            del row["contents"]
        if sort == "reach":
            sort_by_reach(rows)
        return {"claims": rows, "total": total} | self._shards.covering(shards)

    def claim(self, claim: IdText) -> Answer:
        self.require_known(claim)
        shards = self._shards.some()
        return _rows(shards, [claim])[0] | self._shards.covering(shards)

    def recipients(self, claim: IdText, shard: int = 0, after: str = "") -> Answer:
        """One page from one shard. `after` is the last page's `next`, so a slow reader holds nothing here."""
        served = next((each for each in self._shards.some() if each.index == shard), None)
        run_id, _, slot = after.partition(".")
        if not served or (after and not (run_id == served.run_id and slot.isdecimal() and len(slot) < 10)):
            raise ConnectionError(
                f"shard {shard} has moved or restarted, so the list is cut short: ask again"
            )
        if not after:
            self.require_known(claim)
        query = served.state.engine.view.claims.recipients(claim, int(slot or -1), served.state.outbox.unsent)
        page = served.queries.answer(query)
        return self._shards.covering([served]) | {
            "users": page.users.filter(~page.uncertain).to_pylist(),
            "uncertain": page.users.filter(page.uncertain).to_pylist(),
            "next": None if page.next is None else f"{served.run_id}.{page.next}",
        }

    def user(self, user: IdText, most: Annotated[int, Meta(ge=0)] = 2**31) -> Answer:
        """`most` bounds each list of follows."""
        shards, index = self._shards.some(), int(shard_of(texts([user]), self._shards.topology.shards)[0])
        shard = next((each for each in shards if each.index == index), shards[0])
        view, is_own = shard.state.engine.view, shard.index == index
        explained = shard.queries.answer(view.explain_in_slices(user))
        facts = shard.queries.answer(view.user(user, shard.state.outbox.unsent, most), _USER_WITHIN)
        answer = vars(facts) | {
            **{key: time_as_json(getattr(facts, key)) for key in _USER_TIMES},
            "shares": [{"claim": claim, "time": format_time(time)} for claim, time in facts.shares],
            "prebunks": [each._asdict() for each in facts.prebunks],
            "pending": pending_as_json(explained) if explained else [],
        }
        if not is_own:
            answer |= dict.fromkeys(_OWN_SHARD)
        return answer | self._shards.covering(shards) | {"shard": index, "complete": is_own}

    def require_known(self, claim: str) -> None:
        """Raises `InputError`, with the nearest names, unless the claim is known."""
        shards = self._shards.some()
        if any(shard.state.engine.view.claims.status(claim) for shard in shards):
            return
        cause = f"no claim {shown(claim)} is known"
        if lag := shards[0].loop.reporter.lag:
            cause += f" yet, with about {lag} messages still to read"
        with suppress(TimeoutError):
            if nearest := self._rankings.get(shards[0]).nearest(claim):
                cause += f". The nearest: {', '.join(map(shown, nearest))}"
        raise InputError(cause)


def _cap(shards: list[ServedShard]) -> Answer | None:
    """These shards' part of `--max-rate`, and what they have used of it in the present window."""
    if not (rates := [rate for shard in shards if (rate := shard.state.engine.rate)]):
        return None
    window, at = rates[0].window, shards[0].present
    used = sum(rate.decided.count for rate in rates if rate.decided.latest // window >= at // window)
    return {"pushes": sum(rate.cap for rate in rates), "used": used, "window_seconds": window / SECOND}


def _rows(shards: list[ServedShard], names: list[str]) -> list[Answer]:
    at = shards[0].present
    asked = [shard.queries.ask(shard.state.engine.view.claims.facts(names, at)) for shard in shards]
    first, *others = (answer.result(ANSWER_WITHIN) for answer in asked)
    rows = [_row(facts, shards[0].state.engine.settings.language) for facts in first]
    add_counts(rows, (facts._asdict() for each in others for facts in each))
    return rows


def _row(facts: ClaimFacts, language: str | None) -> Answer:
    """The first of the `contents` is for users whose own language has none."""
    earlier, recent = sum(facts.shares[: PERIODS // 2]), sum(facts.shares[PERIODS // 2 :])
    words = [{key: getattr(each, key) for key in Content.__struct_fields__} for each in facts.contents]
    if default := choose_version(tuple(each["language"] for each in words), "", language)[0]:
        words.insert(0, words.pop(default))
    return facts._asdict() | {
        "title": next((each["title"][:_TITLE_LENGTH] for each in words if each["title"]), None),
        "contents": words,
        "recent_shares": recent,
        "earlier_shares": earlier,
        "rising": recent > earlier,
    }
