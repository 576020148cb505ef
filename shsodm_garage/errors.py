"""The errors that the command line reports without a traceback."""

import difflib
from collections.abc import Iterable
from typing import Any


class UserError(ValueError):
    """Bad input, or a run that cannot go on. The message names the cause."""


class Stopped(Exception):
    """A signal ended the work early, and it can be resumed."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number

    def __reduce__(self) -> tuple[Any, ...]:
        # The default passes the message alone to the constructor.
        return type(self), (str(self), self.exit_code - 128), vars(self)


def unknown(what: str, name: str, known: Iterable[str]) -> UserError:
    known = sorted(known)
    close = difflib.get_close_matches(name.lower(), known, n=1)
    hint = f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"
    return UserError(f"unknown {what} {name!r}; {hint}")
