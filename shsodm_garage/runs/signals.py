"""Ctrl-C and SIGTERM as a request to stop at the next safe point."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from subprocess import PIPE, Popen
from types import FrameType
from typing import Any

# After SIGTERM: for the epoch to end by itself, within the 10 s that `docker stop` gives, and then
# for an interrupted task to let go.
GRACE_SECONDS = 5.0
LETTING_GO_SECONDS = 15.0
# Passes SIGTERM on to the watchdog, and kills the run if that thread then falls silent. Only
# another process can end native code that holds the GIL.
RELAY = """
import os, select, signal, sys
run = os.getppid()
while (byte := os.read(0, 1)) and byte[0] != signal.SIGTERM:
    pass
os.write(1, byte)
while byte and select.select([0], [], [], float(sys.argv[1]))[0]:
    byte = os.read(0, 1)
if byte and os.getppid() == run:
    os.kill(run, signal.SIGKILL)
"""

if hasattr(os, "register_at_fork"):  # A child's signals must not wake its parent's watchdog.
    os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))


class Overdue(BaseException):
    """Raised inside a task that is still running long after SIGTERM."""


class StopRequests:
    """A context that collects signals. A second Ctrl-C raises KeyboardInterrupt at once.

    Args:
        before_exit: Turns on a watchdog, and is called if it has to end the process. That happens
            when a task hangs in native code, where no exception can reach it.

    Attributes:
        received: The signals so far.
        is_in_task: Set while users' code runs, which the watchdog may interrupt.
    """

    def __init__(self, before_exit: Callable[[], None] | None = None) -> None:
        self.received: list[int] = []
        self.is_in_task = self._is_overdue = False
        self._before_exit = before_exit
        self._stack = ExitStack()
        self._done = threading.Event()

    def __enter__(self) -> "StopRequests":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._stack.callback(signal.signal, number, signal.signal(number, self._on_signal))
            if self._before_exit and os.name == "posix":
                self._stack.enter_context(self._watchdog(self._before_exit))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self.received:
            raise KeyboardInterrupt
        self.received.append(number)
        if self._is_overdue and self.is_in_task:
            raise Overdue

    @contextmanager
    def _watchdog(self, before_exit: Callable[[], None]) -> Iterator[None]:
        # A handler waits for the main thread, but the wake-up pipe hears of a signal at once.
        patience = str(GRACE_SECONDS + LETTING_GO_SECONDS)
        command = [sys.executable, "-IS", "-c", RELAY, patience]
        with Popen(command, 0, stdin=PIPE, stdout=PIPE, start_new_session=True) as relay:
            assert relay.stdin
            os.set_blocking(relay.stdin.fileno(), False)
            thread = threading.Thread(target=self._watch, args=(relay, before_exit), daemon=True)
            previous = signal.set_wakeup_fd(relay.stdin.fileno())
            thread.start()
            try:
                yield
            finally:
                signal.set_wakeup_fd(previous)
                self._done.set()
                relay.kill()
                thread.join()

    def _watch(self, relay: Any, before_exit: Callable[[], None]) -> None:
        relay.stdout.read(1)
        while not self._done.wait(LETTING_GO_SECONDS if self._is_overdue else GRACE_SECONDS):
            with suppress(OSError):
                relay.stdin.write(b"\0")
            if self.is_in_task and self._is_overdue:
                try:
                    relay.kill()  # Saving may take long.
                    before_exit()
                finally:
                    os._exit(128 + signal.SIGTERM)
            if self.is_in_task:
                self._is_overdue = True
                os.kill(os.getpid(), signal.SIGTERM)
