"""What a run shows in the terminal."""

import sys

from dowel import LogOutput, TabularInput
from tqdm import tqdm

from shsodm_garage.store.folder import RETURN, STEPS

ROUTINE = ("Obtaining samples", "Line search condition", "Violated because")  # garage's messages.


class ProgressBar(LogOutput):
    """The return, the speed and the time left. In a log file, a line every ten seconds."""

    types_accepted = (str, TabularInput)

    def __init__(self, title: str, done: int, total: int, show: bool) -> None:
        self._title = title
        self._total = total
        self._bar = tqdm(
            desc=title,
            initial=min(done, total),
            total=total,
            unit=" steps",
            unit_scale=True,
            smoothing=0.1,
            miniters=1,
            disable=not show,
            mininterval=0.1 if sys.stderr.isatty() else 10,
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt}{postfix}, {rate_fmt}, {remaining} left"
            + ("" if sys.stderr.isatty() else "\n"),
        )

    def record(self, data: str | TabularInput, prefix: str = "") -> None:
        if isinstance(data, TabularInput):
            row = data.as_dict
            self._bar.set_postfix_str(f"return {row[RETURN]:.1f}", refresh=False)
            self._bar.update(min(row[STEPS], self._total) - self._bar.n)
            data.mark_all()
        elif not data.startswith(ROUTINE):
            # A grid's runs share one terminal, so say whose message this is.
            self._bar.write(f"{self._title}: {data}", file=sys.stderr)

    def close(self) -> None:
        self._bar.close()
