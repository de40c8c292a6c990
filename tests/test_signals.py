import signal
import subprocess
import sys

import pytest

PROGRAM = """
import signal, threading
from scheduler.signals import stop_on_signals

stopped = threading.Semaphore(0)
stop_on_signals(stopped.release)
{}
"""


def run(body):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(body)], capture_output=True, text=True, timeout=120
    )
    assert done.stderr == ""
    return done.returncode, done.stdout


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_that_another_thread_receives_wakes_the_main_thread(name):
    body = f"""
threading.Timer(0.5, lambda: signal.pthread_kill(threading.get_ident(), signal.{name})).start()
print(stopped.acquire(timeout=60))
"""
    assert run(body) == (0, "True\n")


def test_stop_may_need_a_lock_that_the_main_thread_holds_when_the_signal_comes():
    body = """
lock = threading.Lock()
stop_on_signals(lambda: lock.acquire(timeout=30) and stopped.release())
with lock:
    signal.raise_signal(signal.SIGTERM)
print(stopped.acquire(timeout=30))
"""
    assert run(body) == (0, "True\n")


@pytest.mark.parametrize(("name", "status", "stops"), [("SIGTERM", 0, 2), ("SIGINT", -signal.SIGINT, 1)])
def test_only_a_second_ctrl_c_kills(name, status, stops):
    body = f"""
for _ in range(2):
    signal.raise_signal(signal.{name})
    print(stopped.acquire(timeout=60), flush=True)
"""
    assert run(body) == (status, "True\n" * stops)


def test_other_signals_and_a_replaced_stop_stop_nothing():
    body = """
replacement = threading.Semaphore(0)
stop_on_signals(replacement.release)
signal.signal(signal.SIGUSR1, lambda *_: None)
signal.raise_signal(signal.SIGUSR1)
signal.raise_signal(signal.SIGTERM)
print(replacement.acquire(timeout=60), replacement.acquire(timeout=0.3), stopped.acquire(timeout=0))
"""
    assert run(body) == (0, "True False False\n")
