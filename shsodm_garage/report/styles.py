"""How each row is drawn. Markers and dashes tell the lines apart in grey."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

from shsodm_garage.report.series import Series, row_labels
from shsodm_garage.settings.config import CONFIGS


class LineStyle(NamedTuple):
    """Keywords of matplotlib's `plot`."""

    color: str
    marker: str
    linestyle: str | tuple[float, tuple[float, ...]]
    markerfacecolor: str = "auto"
    linewidth: float = 1.3
    markersize: float = 4.5


Styles = dict[str, LineStyle]
SOLID, DASHED, DOTTED, MIXED = (0, ()), (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2))
# Okabe and Ito's palette, and then Tol's muted one, which colour-blind readers can tell apart.
OWN = {
    "shsodm": LineStyle("#d55e00", "o", SOLID),
    "vr-shsodm": LineStyle("#e69f00", "h", DOTTED),
    "scrn": LineStyle("#0072b2", "s", DASHED),
    "vr-scrn": LineStyle("#56b4e9", "p", MIXED),
    "trpo": LineStyle("#009e73", "^", MIXED),
    "vpg": LineStyle("#888888", "v", SOLID),
    "ppo": LineStyle("#cc79a7", "D", DASHED),
    "adam": LineStyle("#999933", "P", MIXED),
    "sac": LineStyle("#332288", "X", SOLID),
}
CONTROL = LineStyle("black", "o", DOTTED, "white")  # SHSODM without its Hessian.
COLOURS = {method: style.color for method, style in OWN.items()}
SPARE_COLOURS = ("#882255", "#332288", "#999933", "#88ccee", "#aa4499", "#117733", "#44aa99")


def line_styles(series: Sequence[Series]) -> Styles:
    """By label, in row order. A method's first row has its own style, and the rest hollow ones."""
    examples, labels = {s.label: s.first for s in series}, row_labels(series)
    found: Styles = {}
    for label in labels:
        curve, method = examples[label], examples[label].method.lower()
        own = CONTROL if curve.is_control and method == "shsodm" else OWN.get(method)
        if own and own not in found.values() and (curve.config or method not in CONFIGS):
            found[label] = own
    free = [colour for colour in SPARE_COLOURS if all(colour != s.color for s in found.values())]
    spares = zip(cycle(free), cycle("sD^v<>pPXh"), cycle([SOLID, DASHED, MIXED, DOTTED]))
    return {label: found.get(label) or LineStyle(*next(spares), "white") for label in labels}
