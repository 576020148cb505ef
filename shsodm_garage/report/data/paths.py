"""A report is made to be published, so it shows no absolute path."""

import re
from pathlib import Path

# From the root of a POSIX, Windows or home path to its last separator. A closing quote ends it.
FOLDERS = re.compile(
    r"""(?<![^\s'"=:,(\[])(?:(?:[A-Za-z]:|~\w*)[/\\]|/(?=\S)|\\\\)(?:(?:[^'"]|\b'\b)*[/\\]\b)?"""
)


def without_folders(value: object) -> str:
    """The value as text, with each absolute path in it cut to its last part."""
    return FOLDERS.sub("…/", str(value))


def left_out(path: Path, name: str, reason: object) -> str:
    """A note on the file or folder `path`, which the report knows as `name`."""
    text = str(reason).replace(str(path), name) if path.is_absolute() else reason
    return f"Left out {name}: {without_folders(text)}"
