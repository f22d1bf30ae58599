"""Say what is happening, if a step that has no progress bar turns out to take long."""

import logging
import math
import multiprocessing
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

logger = logging.getLogger(__name__)

LONGEST_SILENCE = 8.0
"""In seconds."""


@dataclass
class _Work:
    """What steps that lie within one another share, so that they do not all speak at once."""

    shown: bool
    last_said: float = -math.inf
    count: str = ""
    turn: threading.Lock = field(default_factory=threading.Lock)


_work: ContextVar[_Work | None] = ContextVar("work", default=None)


def _is_watched() -> bool:
    """Whether this is the user's own terminal or notebook, and not a script's log or a worker."""
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return (is_terminal or "ipykernel" in sys.modules) and not multiprocessing.parent_process()


@contextmanager
def announced(message: str, patience: float = 5.0, shown: bool | None = None) -> Iterator[None]:
    """Log the message after so many seconds, and its first sentence again whenever all is silent.

    If `shown`, it is printed where the log would hide it. By default it is if someone is
    watching, and a step within another does as that one does. It can also decorate a function.
    """
    began, done = time.monotonic(), threading.Event()
    work = _work.get() or _Work(_is_watched() if shown is None else shown)
    doing, _, more = message.partition(".")

    def speak() -> None:
        pause, rest = patience, more
        while not done.wait(max(began, work.last_said) + pause - time.monotonic()):
            with work.turn:
                if (now := time.monotonic()) < work.last_said + pause:
                    continue
                work.last_said = now
            logger.info(text := f"{doing}: {work.count}{now - began:.0f} s so far.{rest}")
            if work.shown and not logger.isEnabledFor(logging.INFO):
                print(text, file=sys.stderr)
            pause, rest = LONGEST_SILENCE, ""

    token = _work.set(work)
    threading.Thread(target=speak, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        _work.reset(token)


def counted[T](items: Collection[T], noun: str) -> Iterator[T]:
    """The items. Whatever is `announced` meanwhile says which one has been reached."""
    work = _work.get() or _Work(False)
    before = work.count
    try:
        for k, item in enumerate(items, 1):
            work.count = f"{noun} {k} of {len(items)}, "
            yield item
    finally:
        work.count = before
