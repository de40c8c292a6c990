import logging

import pytest

from scheduler.service.monitoring.health import DeadLetterAlarm


@pytest.mark.parametrize(
    ("spells", "levels"),
    [
        pytest.param([(0, 10)], [], id="too few to judge"),
        pytest.param([(0, 10)] * 5, ["ERROR"], id="a trickle adds up"),
        pytest.param([(400, 600)], [], id="many but not nearly all"),
        pytest.param([(1_000_000, 0), (5, 95)], ["ERROR"], id="a good past hides nothing"),
        pytest.param([(0, 100), (20, 80), (0, 100)], ["ERROR"], id="no flapping"),
        pytest.param([(0, 100), (100, 1), (0, 100)], ["ERROR", "INFO", "ERROR"], id="ends and comes back"),
    ],
)
def test_the_alarm_is_logged_once_for_each_episode(spells, levels, caplog):
    caplog.set_level(logging.INFO, "scheduler")
    alarm = DeadLetterAlarm()
    for good, dead in spells:
        alarm.count(good=good, dead=dead)
        alarm.review()
    assert [record.levelname for record in caplog.records] == levels
