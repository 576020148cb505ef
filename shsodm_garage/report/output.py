"""Put a report's files in a folder, and touch none there that a report did not write."""

import hashlib
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import write_atomically

RECORD = ".report.sha256"
TITLE = b"<title>shsodm report</title>"


def replace_report(out: Path, files: Mapping[str, bytes]) -> None:
    """Write `files` in place of the last report's. Raises UserError first if one is in the way."""
    if out.exists() and not out.is_dir():
        raise UserError(f"{out} is a file, not a folder")
    out.mkdir(parents=True, exist_ok=True)
    record, present = out / RECORD, {path.name: path for path in out.iterdir()}
    lines = record.read_text("utf-8", "replace").splitlines() if record.exists() else []
    listed = present.keys() & {line.partition("  ")[2] for line in lines}
    ours = {name for name in listed if _line(name, present[name].read_bytes()) in lines}
    # The file system is asked, since some take Table.tex for table.tex.
    foreign = sorted(name for name in files.keys() - ours if os.path.lexists(out / name))
    if not lines and "index.html" in present and TITLE in present["index.html"].read_bytes():
        # Without a record, nothing tells whether that report's files were edited. They are kept.
        kept = Path(tempfile.mkdtemp(prefix="earlier-report-", dir=out))
        for name in foreign:
            (out / name).rename(kept / name)
    elif foreign:
        raise UserError(
            f"{out} holds files that no report wrote, or that were edited since: "
            f"{', '.join(foreign)}. Move them, or choose another --out"
        )
    new = [_line(name, content) for name, content in files.items()]
    write_atomically(record, "\n".join(lines + new).encode())  # Either may outlast a crash.
    for name in ours - files.keys():  # An earlier figure may show runs that are gone.
        present[name].unlink()
    for name, content in files.items():
        write_atomically(out / name, content)
    write_atomically(record, "\n".join(new).encode())


def _line(name: str, content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()}  {name}"
