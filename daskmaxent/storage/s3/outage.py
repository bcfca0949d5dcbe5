"""How long a process goes on asking a store that has stopped answering."""

import errno
import logging
import math
import os
import time

from daskmaxent.errors import InputError

WAIT_VARIABLE = "DASKMAXENT_STORE_WAIT_SECONDS"
_DEFAULT_WAIT_SECONDS = 60.0
_FIRST_CONTACT_SECONDS = 5.0
"""A store that has never answered probably has a wrong address, so the wait is short."""
_MIN_PAUSE_SECONDS = 0.05
_MAX_PAUSE_SECONDS = 2.0
_NOTICE_SECONDS = 1.0
_REST_SECONDS = 2.0
"""For so long after one request has given up, the others fail at once. Otherwise each step of a
failed run's clean-up would wait in its turn."""


class StoreDownError(OSError):
    """The store did not answer. This says nothing of what it holds."""


def _wait_seconds(has_answered: bool) -> float:
    text = os.environ.get(WAIT_VARIABLE)
    if not text:
        return _DEFAULT_WAIT_SECONDS if has_answered else _FIRST_CONTACT_SECONDS
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(f"{WAIT_VARIABLE} must be a number of seconds, 0 or more, not {text!r}")
    return seconds


class Patience:
    """What all of a process's requests know of the store."""

    def __init__(self) -> None:
        self._has_answered = False
        self._is_announced = False
        self._gave_up_at = -math.inf
        self._cause = ""

    def note_answer(self) -> None:
        self._has_answered = True
        self._is_announced = False

    def raise_if_just_given_up(self) -> None:
        if time.monotonic() - self._gave_up_at < _REST_SECONDS:
            raise StoreDownError(errno.EBUSY, self._cause)

    def pause_after(self, error: Exception, failing_seconds: float) -> float:
        """Return the seconds until a failing request's next try, or raise `StoreDownError`."""
        limit = _wait_seconds(self._has_answered)
        reason = str(getattr(error, "strerror", None) or error).rstrip(". ") or "no answer"
        if failing_seconds >= limit:
            if self._has_answered:
                self._cause = f"the store has been out of service for {limit:g} s ({reason})"
            else:
                advice = "Its endpoint comes from each process's environment"
                self._cause = f"the store cannot be reached ({reason}). {advice}"
            self._gave_up_at = time.monotonic()
            self._is_announced = False
            raise StoreDownError(errno.EBUSY, self._cause) from error
        if self._has_answered and failing_seconds >= _NOTICE_SECONDS and not self._is_announced:
            self._is_announced = True
            message = "The store is out of service (%s); waiting up to %g s for it"
            logging.getLogger(__name__).warning(message, reason, limit)
        return min(max(failing_seconds / 2, _MIN_PAUSE_SECONDS), _MAX_PAUSE_SECONDS)
