"""Say what is happening, if a step that cannot count its progress turns out to take long."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)


@contextmanager
def announced(message: str, patience: float = 5.0, shown: bool = False) -> Iterator[None]:
    """Log the message after so many seconds. If `shown`, print it where the log would hide it."""

    def say() -> None:
        logger.info(message)
        if shown and not logger.isEnabledFor(logging.INFO):
            print(message, file=sys.stderr)

    timer = threading.Timer(patience, say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
