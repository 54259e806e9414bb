"""Progress of long runs, through the `fem_inverse` logger."""

import logging
import time

_logger = logging.getLogger("fem_inverse")
_SECONDS_BETWEEN_LINES = 2.0
_last = time.monotonic()


def progress(message: str) -> None:
    """Log at INFO level at most every few seconds, so that short runs stay quiet; else at DEBUG."""
    global _last
    due = time.monotonic() - _last >= _SECONDS_BETWEEN_LINES
    if due:
        _last = time.monotonic()
    _logger.log(logging.INFO if due else logging.DEBUG, message)
