"""How each row is drawn. Markers and dashes tell the lines apart in grey."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

from shsodm_garage.report.series import Series, row_labels


class LineStyle(NamedTuple):
    """Keywords of matplotlib's `plot`."""

    color: str
    marker: str
    linestyle: str


Styles = dict[str, LineStyle]
# Okabe and Ito's palette, and then Tol's muted one, which colour-blind readers can tell apart.
COLOURS = {
    "shsodm": "#d55e00",
    "scrn": "#0072b2",
    "trpo": "#009e73",
    "vr-shsodm": "#e69f00",
    "vpg": "#888888",
    "ppo": "#cc79a7",
    "vr-scrn": "#56b4e9",
    "control": "black",  # SHSODM without its Hessian.
    "sac": "#332288",
    "adam": "#999933",
}
SPARE_COLOURS = ("#882255", "#88ccee", "#aa4499", "#117733", "#44aa99", "#ddcc77", "#cc6677")
DASHES = ("-", "--", "-.", ":")
OWN = dict(zip(COLOURS, map(LineStyle, COLOURS.values(), "os^hvDp.XP", cycle(DASHES)), strict=True))


def line_styles(series: Sequence[Series]) -> Styles:
    """By label, in row order. A method's first row has its own style, and the rest spare ones."""
    examples = {s.label: s.first for s in series}
    unused = dict(OWN)
    spares = map(LineStyle, cycle(SPARE_COLOURS), cycle("<>d*x+"), cycle(DASHES))
    styles = {}
    for label in row_labels(series):
        method = "control" if examples[label].is_control else examples[label].method.lower()
        styles[label] = unused.pop(method) if method in unused else next(spares)
    return styles
