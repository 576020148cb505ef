"""Whatever a task or an algorithm raises, as one line that names the cause."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from shsodm_garage.errors import Stopped, UserError
from shsodm_garage.store.folder import SNAPSHOT, RunFolder


class CallbackError(Exception):
    """Carries what a callback raised past `failures_named`, to reach its author as it was."""


@contextmanager
def failures_named(what: str, folder: RunFolder | None = None) -> Iterator[None]:
    """Raise UserError in its place. With a `folder`, file the traceback there."""
    try:
        yield
    except (Stopped, UserError):
        raise
    except CallbackError as error:
        raise error.args[0] from error.args[0].__cause__
    except (Exception, SystemExit) as error:  # A task's `sys.exit(0)` is no success of ours.
        message = f"{what} failed with {type(error).__name__}: {error}"
        if folder and not isinstance(error, OSError):
            with suppress(OSError):
                (folder.path / "error.log").write_text(traceback.format_exc(), encoding="utf-8")
                message += f" (traceback in {folder.path / 'error.log'})"
        if folder:
            how = "continues" if (folder.path / SNAPSHOT).exists() else "starts it again"
            message += f". `shsodm resume {folder.path}` {how}."
        raise UserError(message) from error
