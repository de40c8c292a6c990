import resource
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from scheduler.core.errors import InputError
from scheduler.options.address import Address
from scheduler.service.monitoring import http
from scheduler.service.monitoring.health import Health
from scheduler.service.monitoring.http import monitoring_routes, serving
from scheduler.service.monitoring.metrics import Metrics
from tests.service.operating import eventually, get

ANY_PORT = Address("127.0.0.1", 0)


@pytest.mark.parametrize(
    ("text", "address", "loopback"),
    [
        ("127.0.0.1:80", ("127.0.0.1", 80), True),
        ("localhost:0", ("localhost", 0), True),
        ("[::1]:9000", ("::1", 9000), True),
        (":9000", ("127.0.0.1", 9000), True),
        ("9000", ("127.0.0.1", 9000), True),
        ("0.0.0.0:9000", ("0.0.0.0", 9000), False),
        ("[::]:9000", ("::", 9000), False),
        ("localhost.example:9000", ("localhost.example", 9000), False),
    ],
)
def test_addresses(text, address, loopback):
    parsed = Address.parse(text)
    assert parsed == address == Address.parse(str(parsed))
    assert parsed.is_loopback is loopback


@pytest.mark.parametrize("text", ["", "localhost", "a:b", "a:65536", "a:-1", "a:²", "http://a:1", "::1"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Address.parse(text)


def test_the_probes_follow_loading_restoring_serving_and_a_hang():
    now = 0.0
    health, metrics = Health(stuck_after=60, clock=lambda: now), Metrics()
    metrics.watch(health)
    with serving(monitoring_routes(metrics, health), ANY_PORT) as address:

        def probes():
            return get(address, "/healthz"), get(address, "/readyz")

        now = 1000  # A graph may take any time to load.
        assert probes() == ((200, "ok\n"), (503, "starting\n"))
        health.heartbeat()
        health.set_ready(False, "restoring")
        assert probes() == ((200, "ok\n"), (503, "restoring\n"))
        health.set_ready(True)
        assert probes() == ((200, "ok\n"), (200, "ok\n"))
        now += 61
        assert probes() == ((503, "the loop has been stuck for 61 s\n"),) * 2
        samples = set(get(address, "/metrics")[1].splitlines())
        assert {"prebunk_loop_silence_seconds 61.0", "prebunk_ready 0.0"} <= samples
        health.heartbeat()
        assert probes() == ((200, "ok\n"), (200, "ok\n"))


def test_a_silent_client_and_a_failing_route_do_not_stop_the_probes():
    routes = {**monitoring_routes(Metrics(), Health()), "/broken": lambda _: 1 / 0}
    with serving(routes, ANY_PORT) as address, socket.create_connection(address):
        assert get(address, "/broken")[0] == 500
        assert get(address, "/absent")[0] == 404
        assert get(address, "/healthz?verbose")[0] == 200


def test_a_busy_default_port_gives_way_and_a_chosen_one_is_an_error(caplog):
    routes = monitoring_routes(Metrics(), Health())
    with serving(routes, ANY_PORT) as busy:
        with serving(routes, None, usual=busy) as other:
            assert other.is_loopback
            assert other != busy
            assert get(other, "/healthz")[0] == 200
            assert str(other) in caplog.text
        with pytest.raises(InputError, match=f"cannot listen on {busy}.*--http"), serving(routes, busy):
            pass


def test_a_route_rests_for_a_multiple_of_the_time_that_it_took_and_holds_up_no_other(monkeypatch):
    rests = []
    clocks = SimpleNamespace(monotonic=lambda: 100.0, thread_time=lambda: 0.5, sleep=rests.append)
    monkeypatch.setattr(http, "time", clocks)
    with serving(monitoring_routes(Metrics(), Health()), ANY_PORT) as address:
        for route in ("/metrics", "/metrics", "/healthz"):
            assert get(address, route)[0] == 200
    assert rests == [0, 9.5, 0]


def dripping(address):
    client = socket.create_connection(address, timeout=60)
    with suppress(ConnectionError):
        client.sendall(b"GET /healthz HTTP/1.1\r\nX-Slow: ")
    return client


def test_a_thousand_clients_that_drip_a_header_hold_few_threads_and_the_probe_is_answered(monkeypatch):
    monkeypatch.setattr(http, "_RECEIVE_WITHIN", 3600)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4096), hard))
    with serving(monitoring_routes(Metrics(), Health()), ANY_PORT) as address, ExitStack() as clients:
        clients.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        before = threading.active_count()
        for _ in range(1_050):
            clients.enter_context(dripping(address))
        assert get(address, "/healthz") == (200, "ok\n")
        threads = []
        eventually(lambda: threads.append(threading.active_count() - before) or threads[-1] <= 64)
        assert max(threads) < 200


def test_a_request_that_keeps_dripping_is_hung_up_on_at_its_deadline_and_never_answered(monkeypatch):
    monkeypatch.setattr(http, "_RECEIVE_WITHIN", 0.3)
    asked = []
    with serving({"/healthz": asked.append}, ANY_PORT) as address, dripping(address) as client:
        with pytest.raises(ConnectionError):
            eventually(lambda: client.sendall(b"x"))
        assert get(address, "/absent")[0] == 404
    assert asked == []


def test_headers_are_limited_in_bytes():
    with serving(monitoring_routes(Metrics(), Health()), ANY_PORT) as address:
        assert get(address, "/healthz", {f"X-{n}": "x" * 1_000 for n in range(30)})[0] == 200
        with pytest.raises(ConnectionError):
            get(address, "/healthz", {f"X-{n}": "x" * 1_000 for n in range(40)})


def test_requests_beyond_a_busy_routes_places_are_refused_and_the_probe_is_answered():
    done = threading.Event()
    routes = monitoring_routes(Metrics(), Health())
    routes["/slow"] = lambda request: done.wait() and routes["/healthz"](request)
    with serving(routes, ANY_PORT) as address, ThreadPoolExecutor(40) as pool:
        answers = [pool.submit(get, address, "/slow") for _ in range(40)]
        try:
            eventually(lambda: sum(answer.done() for answer in answers) == 8)
            assert get(address, "/healthz")[0] == 200
        finally:
            done.set()
        assert sorted(answer.result()[0] for answer in answers) == [200] * 32 + [429] * 8
