"""Which baseline or bound each of a figure's series is, and so how it is drawn and named.

The colour is the policy's. Marks and dashes tell its variants apart, and shades the cases in a panel of one policy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from eh_agents.reports.colours import colour_of


class Series(NamedTuple):
    policy: str
    variant: str = ""
    marker: str = "o"
    dashes: str = "-"
    is_bound: bool = False
    # Whether the series' own name is the paper's label, which the legend then gives too.
    labelled: bool = True


def _bound(name: str, **more: Any) -> Series:
    return Series(name, marker="", dashes="--", is_bound=True)._replace(**more)


def _ours(**markers: str) -> dict[str, Series]:
    names = {name.replace("_", "-"): marker for name, marker in markers.items()}
    return {name: Series(name, marker=marker, labelled=False) for name, marker in names.items()}


_SERIES = {
    "single-node": {
        "UB": _bound("water-filling"),
        "OPT": Series("perfect-soc", marker="D", dashes="-."),
        "IID": Series("perfect-soc", "as if i.i.d."),
        "P2corr": Series("local-search", "2 intervals", "D", "-."),
        "P1corr": Series("local-search", "1 interval", "x", ":"),
        "P2iid": Series("local-search", "2 intervals, as if i.i.d.", "s"),
        "P1iid": Series("local-search", "1 interval, as if i.i.d.", "v", "--"),
        "MAP2": Series("map", "2 intervals", "s"),
        "MAP1": Series("map", "1 interval", "v", "--"),
        "BP": Series("balanced", marker="^"),
    },
    "random-access": {
        "UB": _bound("symmetric"),
        "GOP": Series("global-optimum", marker="s"),
        "SNE": Series("sne", marker="x"),
        "HEUR": Series("heuristic", marker="D"),
        "EBP": Series("energy-balanced", marker="^"),
        "NBP": Series("network-balanced", marker="v"),
    },
    "sync-access": {
        "centralised": _bound("centralized", labelled=False),
        **_ours(mps="s", mps_wcsp="s", mps_parametric="o", orthogonal="D", symmetric="v"),
    },
    "sync-access-precursor": {
        "centralised, from empty": _bound("centralized", variant="from empty", marker="o", labelled=False),
        "centralised, from full": _bound("centralized", variant="from full", marker="^", labelled=False),
        "parametric, from empty": Series("mps-parametric", "from empty", labelled=False),
        "parametric, from full": Series("mps-parametric", "from full", "^", labelled=False),
    },
    "scheduling": _ours(optimal="o", myopic="D", round_robin="^", random="v"),
}
_MARKERS = "osD^vx"
# Of a figure that shows no policy.
_NEUTRAL = "#555555"


def _shades(colour: str, count: int) -> list[str]:
    """From darker than the colour to lighter."""
    own, steps = np.array(to_rgb(colour)), np.linspace(-0.55, 0.5, count) if count > 1 else np.zeros(1)
    return [to_hex(tuple(own + abs(step) * ((step > 0) - own))) for step in steps]


def styles_of(paper: str, names: Sequence[str], policy: str = "") -> dict[str, dict[str, Any]]:
    """Matplotlib's keywords for each series. Those that name no policy of their own are cases of `policy`."""
    styles, cases = {}, [name for name in names if name not in _SERIES[paper]]
    for name in set(names) - set(cases):
        one = _SERIES[paper][name]
        label = (
            ", ".join(filter(None, [one.policy + " bound" * one.is_bound, one.variant])) + f" ({name})" * one.labelled
        )
        styles[name] = {"label": label, "color": colour_of(one.policy), "marker": one.marker, "linestyle": one.dashes}
    shades = _shades(colour_of(policy) if policy else _NEUTRAL, len(cases))
    for number, name in enumerate(cases):
        label = ", ".join(filter(None, [policy, name]))
        styles[name] = {"label": label, "color": shades[number], "marker": _MARKERS[number % len(_MARKERS)]}
    return styles
