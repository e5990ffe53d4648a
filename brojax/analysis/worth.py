"""What learning θ, one input, or more data would be worth."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import chex
import jax
import numpy as np

from brojax.analysis.preposterior import Observe
from brojax.analysis.savings import Imagine, Savings
from brojax.base import labels, trees
from brojax.base.text import printable, table
from brojax.base.trees import Node, PyTree
from brojax.posteriors import PosteriorLike, as_posterior
from brojax.risks import (
    RiskLike,
)
from brojax.sets import ConstraintLike
from brojax.simulation.program import Simulator
from brojax.solve.results import Estimate

_LISTED = 16  # An array's entries are valued one by one, unasked, only if they are so few.
_MOST_OBSERVATIONS = 10**5  # Each is simulated, and weighs every draw.


class Information(Node):
    """What learning θ would save.

    Attributes:
        x: Today's decision.
        total: The saving from learning all of θ, an `Estimate`. No amount of data saves more on
            average under `Mean()`.
        inputs: The saving from learning each input or group alone. They need not sum to the total.
    """

    x: PyTree
    total: Estimate
    inputs: dict[Hashable, Estimate]

    def __repr__(self) -> str:
        ranked = sorted(self.inputs.items(), key=lambda item: -float(item[1].value))
        rows = [
            (printable(str(name)), str(saving))
            for name, saving in [("all of θ", self.total), *ranked]
        ]
        lines = [f"Today's decision: {trees.describe(self.x)}", "The saving from learning"]
        return "\n".join(lines + [f"  {line}" for line in table(rows)])


def value_of_information(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    constraint: ConstraintLike = None,
    *,
    groups: Mapping[Any, Any] | None = None,
    budget: int | None = None,
) -> Information:
    """What learning θ, or each input, would save by letting you decide again.

    That is the expectation, over what might be learned, of today's decision's risk less the least
    risk, both under the later posterior. Under `Mean()` these are the EVPI and EVPPI.

    Args:
        groups: Names for sets of θ's top-level entries, as in `{"demand": ["mean", "spread"]}`.
            By default each entry is its own group. An array's entries are its positions.
        budget: Simulator runs in all. By default, a second or two's worth for each figure.

    >>> def cost(key, x, theta):
    ...     return x**2 / 2 - x * theta["a"] + theta["b"]
    >>> known = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal()}
    >>> worth = bx.value_of_information(key, cost, 1.0, known, bx.Mean())
    >>> print(f"{worth.total.value:.1f} {worth.inputs['b'].value:.1f}")
    2.0 0.0
    """
    posterior = as_posterior(posterior)
    marks = _marks(posterior.theta_shape(), groups)
    partial = [name for name, known in marks.items() if not known.all()]
    savings = Savings(key, simulate, x0, posterior, risk, constraint, budget, 1 + len(partial))
    total = savings.knowing_all()
    inputs = {name: savings.knowing(marks[name]) if name in partial else total for name in marks}
    return Information(savings.x, total, inputs)


def value_of_data(
    key: chex.PRNGKey,
    simulate: Simulator,
    x0: PyTree,
    posterior: PosteriorLike,
    risk: RiskLike,
    constraint: ConstraintLike = None,
    *,
    sizes: Sequence[int],
    observe: Observe | None = None,
    imagine: Imagine | None = None,
    budget: int | None = None,
) -> Estimate:
    """What further observations would save, with an entry for each of `sizes`.

    The saving is as in `value_of_information`, and under `Mean()` it is the EVSI. Each imagined
    data set reweighs today's draws, so nothing is fitted again.

    Args:
        observe: `observe(theta)` is the NumPyro distribution of one further observation.
        imagine: In its place, for a conjugate model or a θ too large to reweigh.
            `imagine(rng, size, sets, draws)` imagines `sets` data sets of `size` observations with
            a NumPy generator, and returns `draws` from each later posterior, on two leading axes.

    >>> def cost(key, x, theta):
    ...     return x**2 / 2 - x * theta
    >>> settings = cost, 1.0, dist.Normal(0.0, 2.0), bx.Mean()
    >>> saved = bx.value_of_data(key, *settings, observe=lambda t: dist.Normal(t, 4.0), sizes=[4])
    >>> print(f"{saved.value[0]:.1f}")
    1.0
    """
    if (observe is None) == (imagine is None):
        raise ValueError(
            "Give observe=, such as lambda theta: dist.Poisson(theta), or else imagine=."
        )
    counts = [
        trees.as_count(size, "Each of sizes", 0, _MOST_OBSERVATIONS)
        for size in np.atleast_1d(sizes)
    ]
    if not counts:
        raise ValueError("sizes is empty. Give numbers of observations, such as [1, 10, 100].")
    savings = Savings(
        key, simulate, x0, as_posterior(posterior), risk, constraint, budget, len(counts)
    )
    found = [savings.after_data(observe, imagine, size) for size in counts]
    ends = np.array([(saving.value, saving.low, saving.high) for saving in found]).T
    value, low, high = jax.device_put(list(ends))
    return Estimate(value, low, high, savings.solved + int(savings.members.spent))


def _marks(theta: PyTree, groups: Mapping[Any, Any] | None) -> dict[Hashable, np.ndarray]:
    """For each input or group, which of θ's raveled coordinates it holds."""
    size = trees.size(theta)
    places = trees.unravel(jax.tree.map(lambda v: np.zeros(v.shape, int), theta), np.arange(size))
    entries: dict[Hashable, PyTree] = {}
    if isinstance(places, Mapping) or hasattr(places, "_asdict"):
        entries = dict(places) if isinstance(places, Mapping) else places._asdict()
    elif labels.is_labelled(places):
        entries = dict(zip(places.keys(), places.values.T, strict=True))
    elif isinstance(places, list | tuple) or np.ndim(places):
        entries = dict(enumerate(places)) if groups is not None or len(places) <= _LISTED else {}
    marks = {}
    for name, parts in ({name: [name] for name in entries} if groups is None else groups).items():
        parts = list(parts) if isinstance(parts, list | tuple | set | range) else [parts]
        if not parts or not set(parts) <= set(entries):
            raise ValueError(f"The group {name!r} must list some of θ's entries: {list(entries)}.")
        marks[name] = np.isin(np.arange(size), trees.ravel([entries[part] for part in parts], np))
    return marks
