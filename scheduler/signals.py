"""How every long-running command hears SIGTERM and Ctrl-C."""

import signal
import socket
from collections.abc import Callable

from scheduler.threads import in_thread


def stop_on_signals(stop: Callable[[], None]) -> None:
    """Call `stop`, on a thread of its own, at each SIGTERM and SIGINT. A later call replaces this `stop`.

    A Python signal handler cannot do the job. It runs only on the main thread, which sleeps on if another
    thread received the signal, and it can interrupt code that holds a lock that `stop` needs.
    """
    reading, writing = socket.socketpair()
    writing.setblocking(False)
    signal.set_wakeup_fd(writing.detach(), warn_on_full_buffer=False)
    # A second Ctrl-C kills at once. A second SIGTERM does not, because supervisors may repeat it.
    signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.SIG_DFL))
    signal.signal(signal.SIGTERM, lambda *_: None)

    def listen() -> None:
        # The thread that receives a signal writes its number to the socket.
        while number := reading.recv(1):
            if number[0] in (signal.SIGTERM, signal.SIGINT):
                stop()

    in_thread("signals", listen)
