"""Quiet hours and daily caps. test_properties.py also runs its cases with them."""

import math
from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from scheduler.core import event_time
from scheduler.core.arrays import texts
from scheduler.core.deliveries import Deliveries, Reason
from scheduler.core.events import Follow, Guard, Share, Unfollow, Unguard, in_steps
from scheduler.core.local_time import Calendar, Zones
from scheduler.core.model import Model
from scheduler.core.planning.policies import POLICIES
from scheduler.core.settings import Settings
from scheduler.core.units import DAY, HOUR, MINUTE
from scheduler.formats.time_zones import offsets, parse_quiet_hours
from scheduler.formats.times import parse_time
from tests.core.worlds import ZONES, World, chain, flat, night_world

scheduling = pytest.mark.parametrize("policy", [name for name, policy in POLICIES.items() if policy.choose])


def at(clock, day="2026-01-10"):
    return parse_time(f"{day}T{clock}:00Z")


def story(*events, follows=None, guarded=("c",), quiet="22:00-08:00", zone="UTC", **options):
    """On the default chain a claim that `a` shares has a wait of 106 ticks for `c`."""
    options = {"model": Model(half_life=math.inf), "zones": Zones(zone, offsets), **options}
    settings = Settings(quiet_hours=quiet and parse_quiet_hours(quiet), **options)
    return World(follows or chain("a", "b", "c", p=0.001), guarded and list(guarded), list(events), settings)


def until(world, end):
    engine = world.engine()
    return flat(event_time.run(engine, world.events)) + flat(event_time.advance(engine, end))


def crowd(count):
    follows = chain("a", "b", p=0.001)
    follows.add_edges_from(((f"u{number}", "b") for number in range(count)), p=0.001)
    return {"follows": follows, "guarded": [f"u{number}" for number in range(count)]}


def on_the_clock(time, zone, quiet):
    """The local date, and whether it is quiet, by the standard library alone."""
    local = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time)).astimezone(ZoneInfo(zone))
    clock, (start, end) = local.hour * HOUR + local.minute * MINUTE, quiet or (0, 0)
    return local.date(), start <= clock < end if start <= end else not end <= clock < start


@pytest.mark.parametrize("policy", POLICIES)
def test_a_delivery_is_silent_exactly_in_quiet_hours_or_over_the_cap_and_then_is_not_scheduled(policy):
    seen = Counter()
    for seed in range(12):
        world = night_world(seed, policy=policy)
        settings, engine, used, latest = world.settings, world.engine(), Counter(), {}
        zones = dict(zip(settings.zones.users.to_pylist(), settings.zones.names.to_pylist(), strict=True))
        for event in world.events:
            parts = [(flat(event_time.advance(engine, event.time - 1)), dict(zones))]
            if isinstance(event, Guard) and event.time_zone:
                zones[event.user] = event.time_zone
            parts.append((flat(event_time.feed(engine, in_steps([event]))), zones))
            for delivery, zone_of in ((each, known) for part, known in parts for each in part):
                user = delivery.user
                zone = zone_of.get(user, settings.zones.default)
                day, quiet = on_the_clock(delivery.time, zone, settings.quiet_hours)
                day = max(day, latest.get(user, day))
                capped = used[user, day] >= (settings.daily_cap or math.inf)
                assert delivery.interrupt == (not quiet and not capped), seed
                assert delivery.interrupt or delivery.reason is not Reason.SCHEDULED, seed
                if delivery.interrupt:
                    used[user, day], latest[user] = used[user, day] + 1, day
                seen["quiet" if quiet else "capped" if capped else delivery.reason] += 1
    assert min(seen["quiet"], seen["capped"], seen[Reason.EXPOSED]) > 20
    assert (seen[Reason.SCHEDULED] > 20) == bool(POLICIES[policy].choose)


@pytest.mark.parametrize("policy", POLICIES)
def test_without_limits_nothing_is_silent_and_a_cap_that_is_never_reached_changes_nothing(policy):
    for seed in range(3):
        world = night_world(seed, policy=policy, quiet_hours=None, daily_cap=None)
        free = world.deliveries()
        assert all(delivery.interrupt for delivery in free)
        assert world.with_settings(daily_cap=1000).deliveries() == free


@pytest.mark.parametrize("quiet", ["22:00-08:00", "00:00-00:30", "02:15-02:45", "23:30-23:00"])
def test_the_calendar_agrees_with_the_standard_library_on_days_when_clocks_change(quiet):
    hours = parse_quiet_hours(quiet)
    calendar = Calendar(offsets, hours)
    changes = [(zone, day) for zone in ZONES for day in range(20454, 20819) if len(offsets(zone, day)) > 1]
    assert len(changes) == 8
    for zone, day in [*changes, ("Pacific/Apia", 15338)]:  # Samoa skipped 30 December 2011.
        times = np.arange((day - 4) * DAY, (day + 5) * DAY, 15 * MINUTE)
        dates, is_quiet = zip(*(on_the_clock(time, zone, hours) for time in times.tolist()), strict=True)
        days, is_quiet = np.array(dates, "datetime64[D]").astype(int), np.array(is_quiet)
        assert np.array_equal(calendar.local(zone, times), (days, is_quiet))
        turn, midnights = np.diff(is_quiet.astype(int)), times[1:][np.diff(days) != 0]
        dusks, dawns = times[1:][turn > 0], times[1:][turn < 0]
        for row in range(3 * 96, 6 * 96, 3):
            now, dawn = times[row], dawns[dawns > times[row]][0]
            today = days[row], midnights[midnights <= now][-1], midnights[midnights > now][0]
            night = dawns[dawns <= now][-1], dusks[dusks < dawn][-1], dawn
            assert calendar.outlook(zone, int(now)) == (*today, is_quiet[row], *night)


def test_the_start_of_quiet_hours_is_inside_and_the_end_is_not():
    times = [at("07:00") - 1, at("07:00"), at("21:00") - 1, at("21:00")]
    world = story(*(Share("b", f"x{time}", time) for time in times), zone="Europe/Berlin")
    assert [delivery.interrupt for delivery in world.deliveries()] == [False, True, True, False]


def test_a_day_of_25_hours_has_one_cap():
    midnight = at("22:00", "2026-10-24")
    times = [midnight - 1, midnight, midnight + 25 * HOUR - 1, midnight + 25 * HOUR]
    shares = (Share("b", f"x{time}", time) for time in times)
    world = story(*shares, quiet=None, daily_cap=1, zone="Europe/Berlin")
    assert [delivery.interrupt for delivery in world.deliveries()] == [True, True, False, True]


def test_an_events_zone_overrides_the_files_and_stays_until_another_is_named():
    noon, zones = at("12:00"), Zones("UTC", offsets, texts(["c"]), texts(["Pacific/Auckland"]))
    world = story(
        Share("b", "listed", noon),
        Guard("c", noon + 1, "UTC"),
        Share("b", "told", noon + 2),
        Unguard("c", noon + 3),
        Guard("c", noon + 4),
        Share("b", "back", noon + 5),
        zones=zones,
    )
    assert [delivery.interrupt for delivery in world.deliveries()] == [False, True, True]


@scheduling
def test_what_would_fall_due_in_the_night_goes_before_it_and_not_all_at_once(policy):
    world = story(*(Share("a", f"x{n}", at("21:20")) for n in range(20)), policy=policy, beta=0.99)
    unaware = until(world.with_settings(quiet_hours=None), at("23:59"))
    times = [delivery.time for delivery in until(world, at("23:59"))]
    assert sum(delivery.time < at("22:00") for delivery in unaware) < 20 == len(times)
    assert max(times) < at("22:00")
    # `leveled` begins by filling the load up to its level, night or no night.
    later = [time for time in times if time > at("21:20")]
    assert len(set(later)) == len(later) > 5


def test_a_claim_that_is_not_due_before_the_morning_is_not_hurried():
    world = story(Share("a", "x", at("21:00")), follows=chain("a", "b", "c", p=0.00011))
    [delivery] = until(world, at("21:00") + DAY)
    assert [delivery] == until(world.with_settings(quiet_hours=None), at("21:00") + DAY)


def test_the_evening_brings_no_burst_across_users():
    times = Counter(d.time for d in until(story(Share("a", "x", at("20:30")), **crowd(600)), at("23:00")))
    assert (times.total(), max(times) < at("22:00")) == (600, True)
    assert max(times.values()) < 45


@scheduling
@pytest.mark.parametrize("probability", [0.001, 0.5])
def test_the_morning_brings_no_burst_for_one_user_or_across_all(policy, probability):
    users = crowd(300)
    users["follows"]["b"]["a"]["p"] = probability
    world = story(*(Share("a", f"x{n}", at("03:00")) for n in range(5)), policy=policy, **users)
    deliveries = until(world, at("14:00"))
    assert len(deliveries) == 1500
    assert min(delivery.time for delivery in deliveries) == at("08:00")
    assert max(Counter((delivery.user, delivery.time) for delivery in deliveries).values()) == 1
    assert max(Counter(delivery.time for delivery in deliveries).values()) < 45


@scheduling
def test_nor_does_the_midnight_that_lifts_a_cap(policy):
    shares = (Share("a", f"x{n}", at("12:00")) for n in range(9))
    world = story(*shares, quiet=None, daily_cap=3, policy=policy, **crowd(300))
    deliveries = [d for d in until(world, at("12:00") + DAY) if d.time >= at("00:00") + DAY]
    assert len(deliveries) == 900
    assert max(Counter((delivery.user, delivery.time) for delivery in deliveries).values()) == 1
    assert max(Counter(delivery.time for delivery in deliveries).values()) < 45


@scheduling
def test_ticks_that_all_fall_in_the_day_are_planned_as_without_quiet_hours(policy):
    shares = (Share("a", f"x{n}", at("12:00")) for n in range(9))
    world = story(*shares, follows=chain("a", "b", "c", p=0.02), tick=DAY, zone="Asia/Tokyo", policy=policy)
    deliveries = until(world, at("12:00") + 20 * DAY)
    assert len(deliveries) > 3
    assert deliveries == until(world.with_settings(quiet_hours=None), at("12:00") + 20 * DAY)


def test_a_user_who_moves_out_of_the_night_is_planned_for_at_once():
    events = Share("a", "x", at("01:00")), Guard("c", at("04:00"), "Asia/Tokyo")
    assert [delivery.time for delivery in until(story(*events), at("07:00"))] == [at("04:00")]


def test_on_a_callers_clock_the_time_of_sending_decides_and_not_the_shares():
    engine = story().engine()
    [by_night] = engine.apply(*in_steps([Share("b", "x", at("01:00") - 12 * HOUR)]), now=at("01:00"))
    [by_day] = engine.apply(*in_steps([Share("b", "y", at("01:00"))]), now=at("12:00"))
    assert (by_night.interrupt, by_day.interrupt) == (False, True)


def test_what_waits_to_be_sent_until_quiet_hours_have_begun_goes_silently():
    engine = story(follows=chain("a", "b", "c", p=0.5)).engine()
    parts = list(event_time.run(engine, [Share("b", "x", at("21:59")), Share("a", "y", at("21:59"))]))
    decided = Deliveries.join(parts)
    for now, expected in (
        ("22:00", [(Reason.EXPOSED, False), (Reason.EARLY, False)]),
        ("21:59", [(Reason.EXPOSED, True), (Reason.SCHEDULED, True)]),
    ):
        assert [(d.reason, d.interrupt) for d in engine.recheck(decided, at(now))] == expected


def test_an_exposure_that_overtakes_a_tick_may_take_the_last_of_the_cap():
    engine = story(follows=chain("a", "b", "c", p=0.5), quiet=None, daily_cap=1).engine()
    engine.apply(*in_steps([Share("a", "x", at("12:00"))]), now=at("12:00"))
    closing = engine.close_tick(at("12:00"))
    while not engine.totals.lps:
        assert not next(closing)
    [exposed] = engine.apply(*in_steps([Share("b", "y", at("12:01"))]), now=at("12:01"))
    assert (exposed.interrupt, flat(closing)) == (True, [])
    assert [(d.claim, d.time // DAY) for d in flat(event_time.advance(engine, at("12:00") + DAY))] == [
        ("x", at("12:00") // DAY + 1)
    ]


@pytest.mark.parametrize("guarded", [None, ["c"]])
def test_releasing_ids_loses_no_zone_and_no_count_of_today(guarded):
    now, second = at("09:00"), MINUTE // 60
    world = story(guarded=guarded, daily_cap=1, tick=second, claim_ttl=MINUTE, policy="delayed")
    engine = world.engine()

    def interrupts(user, time):
        events = [Follow(user, "b", time), Share("b", f"x{time}", time), Unfollow(user, "b", time)]
        events = [Guard(user, time), *events, Unguard(user, time)] if guarded else events
        return [d.interrupt for d in flat(event_time.run(engine, events)) if d.user == user]

    flat(
        event_time.run(
            engine, [Guard("far", now, "America/Los_Angeles"), *[Unguard("far", now)] * bool(guarded)]
        )
    )
    assert interrupts("near", now + MINUTE) == [True]
    flat(event_time.run(engine, (Share(f"stranger {n}", "noise", now + HOUR) for n in range(200))))
    flat(event_time.advance(engine, now + 2 * HOUR))
    engine.state.release_users()
    assert engine.view.id_count < 10
    assert interrupts("near", now + 3 * HOUR) == interrupts("far", now + 4 * HOUR) == [False]
