"""The picture behind --plot. Matplotlib is loaded only here, and only when asked for."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

import brojax as bx
from brojax.cli import report
from brojax.cli.solving import Solution, Worth
from brojax.problems import Problem

_FORMATS = ".png", ".svg", ".pdf"


def check(path: Path) -> None:
    """Raise now if the picture could not be saved after the long work."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"--plot {path}: the name must end in one of {', '.join(_FORMATS)}.")
    existed = os.path.lexists(path)
    try:
        path.open("ab").close()
    except OSError as error:
        raise ValueError(f"--plot {path} cannot be written: {error.strerror}.") from None
    if not existed:
        path.unlink()
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ValueError("--plot needs Matplotlib. Install brojax with its extra 'plot'.") from None


def save_solution(path: Path, problem: Problem, solution: Solution, seed: int) -> None:
    """Left, the risk around a scalar decision, or else the path. Right, the spread of cost."""
    from brojax import plots

    posterior, risk, best, plug_in = solution
    key, figure = jax.random.key(seed), _figure(11)
    left, right = figure.subplots(1, 2)
    decisions = {str(risk): best.result.x} | ({"plug-in": plug_in.result.x} if plug_in else {})
    if isinstance(best.result.x, jax.Array) and not best.result.x.ndim:
        points = _around(float(best.result.x), problem)
        plots.risk_curve(
            key, problem.simulate, points, posterior, risk, ax=left, constraint=problem.constraint
        )
        left.axvline(float(best.result.x), color="0.3", linestyle=":")
        left.set_xlabel(problem.labels[0] if problem.labels else "x", parse_math=False)
    else:
        plots.path(report.labelled(best.result, problem.labels), ax=left)
    alpha = getattr(getattr(risk, "risk", risk), "alpha", 0.9)
    plots.spread(key, problem.simulate, decisions, posterior, alpha=alpha, ax=right)
    figure.savefig(path, dpi=150)


def save_comparison(path: Path, comparison: bx.Comparison) -> None:
    """The trade between the mean and the tail."""
    from brojax import plots

    figure = _figure(6.5)
    plots.tradeoff(comparison, ax=figure.subplots())
    figure.savefig(path, dpi=150)


def save_worth(path: Path, found: Worth, problem: Problem) -> None:
    """Left, the saving from further data, if that is known. Right, the inputs."""
    from brojax import plots

    figure = _figure(6.5 if found.data is None else 12)
    *left, right = figure.subplots(1, 1 + (found.data is not None), squeeze=False)[0]
    if found.data is not None:
        plots.data_worth(found.sizes, found.data, found.information.total, *left, unit=problem.unit)
    plots.input_worth(found.information, right)
    figure.savefig(path, dpi=150)


def _figure(width: float) -> Any:
    from matplotlib.figure import Figure  # Unlike pyplot, this needs no display.

    return Figure(figsize=(width, 4.2), layout="constrained")


def _around(x: float, problem: Problem) -> np.ndarray:
    """Feasible points within half of `x` on either side."""
    reach = (abs(x) or abs(float(problem.start)) or 1) / 2
    points = np.linspace(x - reach, x + reach, 21)
    if problem.constraint is not None:
        points = np.asarray(jax.vmap(problem.constraint)(points))
    return np.unique(points)
