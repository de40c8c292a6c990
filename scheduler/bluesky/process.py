"""What `read` and `serve` share as processes: probes and metrics, blocking calls, and stopping."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeAlias, TypeVar

from aiohttp import web
from prometheus_client.aiohttp import make_aiohttp_handler

from scheduler.core.errors import InputError
from scheduler.metric_set import MetricSet
from scheduler.options.address import Address
from scheduler.signals import stop_on_signals
from scheduler.threads import in_thread

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
Routes: TypeAlias = Mapping[str, Callable[[web.Request], Awaitable[web.StreamResponse]]]


def now() -> int:
    """The time in microseconds since the Unix epoch."""
    return time.time_ns() // 1000


class Monitor(MetricSet):
    """One process's metrics, and what keeps it from being ready. No label or reason names a user."""

    def __init__(self) -> None:
        super().__init__("prebunk_bluesky")
        self._unready_reasons: dict[str, str] = {}

    def blocked(self, part: str, why: str) -> None:
        self._unready_reasons[part] = why

    def clear(self, part: str) -> None:
        self._unready_reasons.pop(part, None)

    @asynccontextmanager
    async def serving(self, address: str | None, usual_port: int) -> AsyncIterator[None]:
        """All work is done in the loop that answers these routes, so a stuck process fails its probes."""

        async def alive(_: web.Request) -> web.Response:
            return web.Response(text="ok\n")

        async def ready(_: web.Request) -> web.Response:
            why = "; ".join(f"{part}: {why}" for part, why in self._unready_reasons.items())
            return web.Response(text=f"{why or 'ok'}\n", status=503 if why else 200)

        routes = {"/metrics": make_aiohttp_handler(self.registry), "/healthz": alive, "/readyz": ready}
        # If the default port is busy, any free one is used.
        choices = [address] if address else [f"127.0.0.1:{usual_port}", "127.0.0.1:0"]
        async with listening(routes, "--http", *choices):
            yield


@asynccontextmanager
async def listening(routes: Routes, flag: str, *choices: str) -> AsyncIterator[None]:
    """Answer on the first of these addresses that is free. There is no access log: requests name users."""
    application = web.Application()
    application.add_routes(web.get(path, handler) for path, handler in routes.items())
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        for choice in choices:
            try:
                await web.TCPSite(runner, *Address.parse(choice)).start()
                break
            except (OSError, UnicodeError) as error:
                if choice == choices[-1]:
                    raise InputError(f"cannot listen on {choice}: {error}. Give another {flag}.") from None
        log.info("Serving %s on http://%s", ", ".join(routes), Address(*runner.addresses[0][:2]))
        yield
    finally:
        await runner.cleanup()


async def run_blocking(call: Callable[..., _Result], *arguments: Any) -> _Result:
    """Unlike `asyncio.to_thread`, a call that never returns does not keep the process from exiting."""
    return await asyncio.wrap_future(in_thread(call.__name__, lambda: call(*arguments)))


def stop_signal() -> asyncio.Event:
    """An event that SIGTERM or SIGINT sets."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def set_from_signal() -> None:
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(stop.set)

    stop_on_signals(set_from_signal)
    return stop


async def race(*work: Coroutine[Any, Any, object]) -> None:
    """Run these until one of them ends, and cancel the others. If it failed, raise its error."""
    tasks = [asyncio.create_task(part) for part in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
