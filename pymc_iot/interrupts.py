"""Keep Ctrl-C from landing where it would cost finished work.

Python raises KeyboardInterrupt between any two steps, so no ``try`` can cover a handover, such as
that of a sampler's draws. Within a `guarded` block, `hold` turns Ctrl-C into a flag to look at.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Guard:
    """The handler of SIGINT within a `guarded` block."""

    is_held: bool = False
    is_released: bool = False
    pressed: bool = False
    """Whether Ctrl-C has been pressed since `hold`."""
    times_raised: int = 0

    def __call__(self, *_: object) -> None:
        self.pressed = self.is_held
        if self.is_released or not self.is_held:
            self.is_released, self.times_raised = False, self.times_raised + 1
            raise KeyboardInterrupt


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _current() -> Guard:
    """The guard in force, or else one that nothing calls."""
    handler = signal.getsignal(signal.SIGINT)
    return handler if isinstance(handler, Guard) and _is_main() else Guard()


@contextmanager
def guarded() -> Iterator[Guard]:
    """Let `hold` last until the outermost such block ends. A program's own handler is kept."""
    if not _is_main() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield _current()
        return
    try:
        signal.signal(signal.SIGINT, guard := Guard())
        yield guard
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def hold() -> None:
    """From now on there is work to lose, so Ctrl-C only sets `Guard.pressed`."""
    _current().is_held = True


@contextmanager
def released() -> Iterator[None]:
    """Let Ctrl-C stop a step that can be done without. The caller catches KeyboardInterrupt."""
    guard = _current()
    try:
        guard.is_released = True
        yield
    finally:
        guard.is_released = False


@contextmanager
def insisted() -> Iterator[None]:
    """Let Ctrl-C end the block with KeyboardInterrupt, even if code within swallows or wraps it."""
    with guarded() as guard:
        before = guard.times_raised
        try:
            yield
        finally:
            if guard.times_raised > before:
                raise KeyboardInterrupt


@contextmanager
def postponed() -> Iterator[None]:
    """Finish the block first, and then act on any Ctrl-C."""
    with guarded() as guard:
        was_held, guard.is_held = guard.is_held, True
        try:
            yield
        finally:
            guard.is_held = was_held
    if guard.pressed and not was_held:
        guard.pressed = False
        raise KeyboardInterrupt
