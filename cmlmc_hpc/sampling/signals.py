"""Turn SIGUSR1, SIGTERM and Ctrl-C into a request to stop."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")
_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class _Abandon(BaseException):
    """Unwinds a model's code, past its ``except Exception``."""


class _Signals:
    """The state of this process's handlers."""

    def __init__(self) -> None:
        self.received = ""
        self._received_at = 0.0
        self._replaced: list[list[Any]] = []  # the handlers before each use of `caught`
        self._abandonable = False
        self._abandoned = False
        self._nudged = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Note the signals in ``received``. An inner use undoes what a library did in between."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        self._replaced.append([signal.signal(number, self._handle) for number in _SIGNALS])
        try:
            yield
        finally:
            self._restore()

    def release(self) -> None:
        """Put back the first handlers. A model's forked child must die when it is told to."""
        while self._replaced:
            self._restore()

    def _restore(self) -> None:
        if self._replaced:
            for number, handler in zip(_SIGNALS, self._replaced.pop(), strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if not self._replaced:
            self.received = ""

    def abandonable(self, work: Callable[[], T]) -> T | None:
        """Run work that a signal or ``abandon`` may cut short, which returns None."""
        if threading.current_thread() is not threading.main_thread():
            return work()
        self._abandoned = False
        try:
            try:
                self._abandonable = True
                return None if self.received else work()
            finally:
                self._abandonable = False
        except BaseException:
            # Compiled code on the way up may have turned _Abandon into an error of its own.
            if self._abandoned:
                return None
            raise

    def abandon(self) -> None:
        """From another thread, cut the main thread's abandonable work short."""
        main = threading.main_thread().ident
        if self._replaced and self._abandonable and not self._nudged and main:
            self._nudged = True
            signal.pthread_kill(main, signal.SIGUSR1)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._nudged and number == signal.SIGUSR1:
            self._nudged = False
        elif not self.received:
            self.received, self._received_at = signal.Signals(number).name, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._received_at + 1:
            raise KeyboardInterrupt  # the user insists, say because a model will not load
        if self._abandonable:
            self._abandonable, self._abandoned = False, True
            raise _Abandon


SIGNALS = _Signals()
os.register_at_fork(after_in_child=SIGNALS.release)
