"""Matplotlib without its global state."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from eh_agents.reports.labels import printable
from eh_envs.files import replacing

_STYLE: Any = {
    "text.parse_math": False,  # names may hold dollar signs
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": "small",
}


@contextlib.contextmanager
def figure(
    path: Path, title: str, panels: int = 1, size: tuple[float, float] = (6.0, 4.2), dpi: int = 110
) -> Iterator[Any]:
    """Panels side by side. The figure is saved when the block ends, in the format of the path's suffix."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        drawn = Figure(figsize=(size[0] * panels, size[1]), layout="constrained")
        if title:
            drawn.suptitle(printable(title))
        yield drawn.subplots(1, panels, squeeze=False)[0]
        with replacing(path) as temporary:
            drawn.savefig(temporary, dpi=dpi, format=path.suffix[1:].lower() or "png")


def legend(axes: Any, **options: Any) -> None:
    """Matplotlib's own would drop a name that starts with an underscore."""
    lines = [line for line in axes.get_lines() if not line.get_label().startswith("_child")]
    shown = axes.legend(lines, ["x"] * len(lines), **options)
    for text, line in zip(shown.get_texts(), lines, strict=True):
        text.set_text(printable(line.get_label()))
