"""How each row is drawn. Markers and dashes tell the lines apart in grey."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

from shsodm_garage.report.series import Series, row_labels
from shsodm_garage.settings.config import CONFIGS

Dashes = str | tuple[float, tuple[float, ...]]
SOLID, DASHED, DOTTED, MIXED = "-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2))
# Okabe and Ito's palette, and then Tol's muted one, which colour-blind readers can tell apart.
STROKES: dict[str, tuple[str, str, Dashes]] = {
    "shsodm": ("#d55e00", "o", SOLID),
    "vr-shsodm": ("#e69f00", "h", DOTTED),
    "scrn": ("#0072b2", "s", DASHED),
    "vr-scrn": ("#56b4e9", "p", MIXED),
    "trpo": ("#009e73", "^", MIXED),
    "vpg": ("#888888", "v", SOLID),
    "ppo": ("#cc79a7", "D", DASHED),
    "adam": ("#999933", "P", MIXED),
    "sac": ("#332288", "X", SOLID),
}
COLOURS = {method: colour for method, (colour, *_) in STROKES.items()}
SPARE_COLOURS = ("#882255", "#332288", "#999933", "#88ccee", "#aa4499", "#117733", "#44aa99")
SPARE_DASHES: tuple[Dashes, ...] = (SOLID, DASHED, MIXED, DOTTED)


class LineStyle(NamedTuple):
    """Keywords of matplotlib's `plot`."""

    color: str
    marker: str
    linestyle: Dashes
    markerfacecolor: str


OWN = {method: LineStyle(*stroke, COLOURS[method]) for method, stroke in STROKES.items()}
CONTROL = LineStyle("black", "o", DOTTED, "white")  # SHSODM without its Hessian.


def line_styles(series: Sequence[Series]) -> dict[str, LineStyle]:
    """By label, in row order. A method's first row has its own style, and the rest hollow ones."""
    examples, labels = {s.label: s.first for s in series}, row_labels(series)
    found: dict[str, LineStyle] = {}
    for label in labels:
        curve, method = examples[label], examples[label].method.lower()
        own = CONTROL if curve.is_control and method == "shsodm" else OWN.get(method)
        if own and own not in found.values() and (curve.config or method not in CONFIGS):
            found[label] = own
    free = [colour for colour in SPARE_COLOURS if all(colour != s.color for s in found.values())]
    spares = zip(cycle(free), cycle("sD^v<>pPXh"), cycle(SPARE_DASHES))
    return {label: found.get(label) or LineStyle(*next(spares), "white") for label in labels}
