"""Turn SIGUSR1, SIGTERM and Ctrl-C into a request to stop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

T = TypeVar("T")
_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class _Abandon(BaseException):
    """Unwinds a model's code, past its ``except Exception``."""


class _Signals:
    """The state of this process's handlers."""

    def __init__(self) -> None:
        self.received = ""
        self._depth = 0
        self._abandonable = False
        self._abandoned = False
        self._nudged = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Note the signals in ``received``. An inner use undoes what a library did in between."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = [signal.signal(number, self._handle) for number in _SIGNALS]
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            for number, handler in zip(_SIGNALS, before, strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            if not self._depth:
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
        if self._depth and self._abandonable and not self._nudged and main:
            self._nudged = True
            signal.pthread_kill(main, signal.SIGUSR1)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._nudged and number == signal.SIGUSR1:
            self._nudged = False
        else:
            self.received = self.received or signal.Signals(number).name
        if self._abandonable:
            self._abandonable, self._abandoned = False, True
            raise _Abandon


SIGNALS = _Signals()
