"""How each row is drawn. Markers and dashes tell the lines apart in grey."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

from shsodm_garage.report.series import Series, row_labels
from shsodm_garage.settings.config import CONFIGS

# Okabe and Ito's palette, and then Tol's muted one, which colour-blind readers can tell apart.
COLOURS = {
    "shsodm": "#d55e00",
    "vr-shsodm": "#e69f00",
    "scrn": "#0072b2",
    "vr-scrn": "#56b4e9",
    "trpo": "#009e73",
    "vpg": "#888888",
    "ppo": "#cc79a7",
    "adam": "#999933",
    "sac": "#332288",
}
SPARE_COLOURS = ("#882255", "#332288", "#999933", "#88ccee", "#aa4499", "#117733", "#44aa99")
SOLID, DASHED, DOTTED, MIXED = "-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2))


class Look(NamedTuple):
    color: str
    marker: str
    linestyle: Any
    markerfacecolor: str


STROKES = {
    "shsodm": ("o", SOLID),
    "vr-shsodm": ("h", DOTTED),
    "scrn": ("s", DASHED),
    "vr-scrn": ("p", MIXED),
    "trpo": ("^", MIXED),
    "vpg": ("v", SOLID),
    "ppo": ("D", DASHED),
    "adam": ("P", MIXED),
    "sac": ("X", SOLID),
}
OWN = {algo: Look(COLOURS[algo], *STROKES[algo], COLOURS[algo]) for algo in COLOURS}
CONTROL = Look("black", "o", DOTTED, "white")


def looks(series: Sequence[Series], earlier: dict[str, Look] | None = None) -> dict[str, Look]:
    """A look for each label, in row order.

    A method's first row has the method's own, and SHSODM without its Hessian is black. Another
    variant keeps the look that its label had in `earlier` figures, or takes a spare, hollow one.
    """
    examples, labels = {s.label: s for s in series}, row_labels(series)
    found: dict[str, Look] = {}
    for label in labels:
        example = examples[label]
        algo = example.config.algo.lower()
        own = CONTROL if example.curves[0].is_control and algo == "shsodm" else OWN.get(algo)
        is_namesake = example.is_outside and algo in CONFIGS
        if own and not is_namesake and own not in found.values():
            found[label] = own
    for label in labels:
        if label not in found:
            before = [look for name, look in (earlier or {}).items() if name == label]
            found[label] = _first_free(before, list(found.values()))
    return {label: found[label] for label in labels}


def _first_free(preferred: Iterable[Look], used: list[Look]) -> Look:
    def spare(i: int) -> Look:
        marker, dashes = "sD^v<>pPXh"[i % 10], (SOLID, DASHED, MIXED, DOTTED)[i % 4]
        return Look(SPARE_COLOURS[i % len(SPARE_COLOURS)], marker, dashes, "white")

    colours = {look.color for look in used}
    spares = (spare(i) for i in range(len(SPARE_COLOURS)))
    fresh = (look for look in chain(preferred, spares) if look.color not in colours)
    return next(fresh, spare(len(used)))
