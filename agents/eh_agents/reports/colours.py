"""One colour for one policy, in every plot.

The hues are Okabe and Ito's and Paul Tol's, which readers with a colour-vision deficiency can tell apart. No two names
of a family share one. A bound is dark, unless it shares its name, and so its colour, with a baseline.
"""

import zlib
from collections.abc import Iterable

_NAMES_BY_COLOUR = {
    "#999999": ("random",),
    "#0072B2": ("optimal", "perfect-soc", "global-optimum", "centralized"),
    "#D55E00": ("belief", "sne", "mps-parametric", "whittle"),
    "#009E73": ("local-search", "heuristic", "orthogonal", "myopic", "greedy"),
    "#E69F00": ("balanced", "energy-balanced", "mps-wcsp", "round-robin"),
    "#56B4E9": ("memoryless", "network-balanced"),
    "#CC79A7": ("map", "best-response"),
    "#332288": ("exhaustive", "scenario-aware", "mps"),
    "#882255": ("high-low", "symmetric"),
    "#999933": ("time-of-day",),
    "#DDCC77": ("tdma",),
    "#000000": ("belief-grid", "decentralized", "no-signalling", "varying-price"),
    "#555555": ("water-filling", "genie", "relaxation", "lp"),
    "#225555": ("delayed-soc", "delayed-state", "hidden-harvest"),
    "#663333": ("clairvoyant",),
    "#666633": ("mean-energy",),
}
_FIXED = {name: colour for colour, names in _NAMES_BY_COLOUR.items() for name in names}
# For every other name, so that nobody's agent looks like a shipped baseline.
_SPARE = ("#EE3377", "#117733", "#AA4499", "#33BBBB", "#997700", "#7766EE", "#FF8866", "#88BB22")
_AGENTS = dict(zip(("ppo", "a2c", "dqn", "sac", "recurrent-ppo"), _SPARE, strict=False))


def colour_of(name: str) -> str:
    """As "#RRGGBB". A name that we do not ship gets the same colour in every process."""
    return _FIXED.get(name) or _AGENTS.get(name) or _SPARE[zlib.crc32(name.encode(errors="replace")) % len(_SPARE)]


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """`colour_of` for the names of one plot. An unknown name whose colour is taken gets a free one, if any."""
    colours = {name: colour_of(name) for name in names}
    taken = {colour for name, colour in colours.items() if name in _FIXED or name in _AGENTS}
    for name in sorted(colours.keys() - _FIXED.keys() - _AGENTS.keys()):
        if colours[name] in taken:
            colours[name] = next((spare for spare in _SPARE if spare not in taken), colours[name])
        taken.add(colours[name])
    return colours
