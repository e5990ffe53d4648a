"""The paper's three figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

_TITLES = {"var": "VaR", "cvar": "CVaR"}


def paths(
    file: Path, objectives: Sequence[tuple[str, float]], prices: np.ndarray, best: Sequence[float]
) -> None:
    """Each objective's iterates, with its exact best price dashed."""
    figure = Figure((9, 3.6), layout="constrained")
    panels = dict(zip(_TITLES, figure.subplots(1, 2, sharey=True), strict=True))
    for (kind, alpha), path, price in zip(objectives, prices, best, strict=True):
        [line] = panels[kind].plot(path, linewidth=1, label=f"α = {alpha}")
        panels[kind].axhline(price, color=line.get_color(), linewidth=0.7, linestyle="--")
    for kind, panel in panels.items():
        panel.set(title=_TITLES[kind], xlabel="Step")
    panels["var"].set_ylabel("Price")
    panels["cvar"].legend(loc="lower right", ncols=3, frameon=False)
    figure.savefig(file, dpi=90)


def histograms(
    file: Path, samples: dict[str, np.ndarray], edges: np.ndarray, label: str, mark: float
) -> None:
    """Nine histograms with a dashed line at `mark`. Values past the edges join the end bins."""
    figure = Figure((9, 5.4), layout="constrained")
    panels = figure.subplots(3, 3, sharex=True, sharey=True)
    for panel, (name, values) in zip(panels.flat, samples.items(), strict=True):
        panel.hist(np.clip(values, edges[0], edges[-1]), edges)
        panel.axvline(mark, color="black", linewidth=0.8, linestyle="--")
        panel.set_title(name, fontsize="medium")
    figure.supxlabel(label, fontsize="medium")
    figure.supylabel("Data sets", fontsize="medium")
    figure.savefig(file, dpi=90)
