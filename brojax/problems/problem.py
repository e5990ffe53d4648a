"""What the command needs to know about a problem, built in or the user's own."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import chex
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

import brojax as bx
from brojax.typing import ConstraintLike, PosteriorLike, PyTree, Simulator


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A simulator, where to search, and what is known about θ: a `model` or a `posterior`.

    Attributes:
        simulate: `simulate(key, x, theta)`, the cost of one run.
        start: The decision to start from.
        constraint: The feasible set, as in `minimize`.
        model: A NumPyro model, sampled with `nuts`.
        data: The model's arguments, as a tuple. Anything else is its only argument.
        nuts_options: Keywords for `nuts`, such as `target_accept_prob`.
        posterior: In place of a model, anything that `Posterior` accepts.
        plug_in: The best-fit θ, as a posterior of one draw. By default it is the model's
            `best_fit`, or else the posterior mean.
        labels: A name for each coordinate of a decision that is a number or a vector.
        outcome: A simulator for `Outcomes`, if `simulate` averages some of the luck away.
        observe, imagine: For `brojax worth`, one of these, as in `value_of_data`.
        unit: What one observation is, in the plural.
        period: What one cost covers, as in "a day".
        inputs: The `groups` of `value_of_information`.
        score: For `backtest`, `score(x, rows)`: the cost that `x` would have had on each row.
        profit: Whether the cost is a profit with its sign changed, which the command then shows.
        advice: A function that puts a decision into a sentence, for the command to lead with.
    """

    simulate: Simulator
    start: PyTree
    constraint: ConstraintLike = None
    _: dataclasses.KW_ONLY
    model: Callable[..., object] | None = None
    data: Any = ()
    nuts_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    posterior: PosteriorLike | None = None
    plug_in: PosteriorLike | None = None
    labels: Sequence[str] = ()
    outcome: Simulator | None = None
    observe: Callable[[PyTree], Distribution] | None = None
    imagine: Callable[..., PyTree] | None = None
    unit: str = "observations"
    period: str = ""
    inputs: Mapping[Any, Any] | None = None
    score: Callable[..., ArrayLike] | None = None
    profit: bool = False
    advice: Callable[[PyTree], str] | None = None

    def __post_init__(self) -> None:
        if (self.model is None) == (self.posterior is None):
            raise ValueError("A Problem needs either model= (with its data=) or posterior=.")
        if not isinstance(self.data, tuple):
            object.__setattr__(self, "data", (self.data,))
        if self.model is None and self.data:
            raise ValueError("data= goes to model=, and this Problem has none. Leave it out.")
        object.__setattr__(self, "labels", tuple(self.labels))
        if self.labels and (
            isinstance(self.start, dict)
            or np.ndim(self.start) > 1
            or not np.size(self.start) == len(self.labels) == len(set(self.labels))
        ):
            raise ValueError(
                "labels needs a different name for each coordinate, and a start that is a number "
                "or a vector. The keys of a dict are labels already."
            )

    def infer(self, key: chex.PRNGKey) -> bx.Posterior:
        """The posterior of θ."""
        if self.model is None:
            return bx.Posterior(self.posterior)
        return bx.nuts(key, self.model, *self.data, **self.nuts_options)

    def best_fit(self, key: chex.PRNGKey) -> bx.Posterior:
        """The single θ that the plug-in decision takes for the truth."""
        if self.plug_in is not None:
            return bx.Posterior(self.plug_in)
        if self.model is None:
            return bx.Posterior(self.posterior).mean()
        return bx.best_fit(key, self.model, *self.data)
