"""The error for a run that failed."""

from typing import TYPE_CHECKING

from brojax.base.trees import PyTree

if TYPE_CHECKING:
    from brojax.solve.results import Result


class SimulationError(ValueError):
    """The simulator gave a NaN or an infinity, or an `External` one raised an exception.

    Attributes:
        x: The decision at which it arose.
        theta: The parameters at which it arose.
        result: From `minimize`, a `Result` that holds the last good iterate.
        seed: Of an `External` run. `np.random.default_rng(seed)` repeats its random numbers.
    """

    def __init__(
        self,
        message: str,
        x: PyTree = None,
        theta: PyTree = None,
        result: "Result | None" = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(message)
        self.x, self.theta, self.result, self.seed = x, theta, result, seed
