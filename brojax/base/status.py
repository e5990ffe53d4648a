"""How a solve ended, and the reasons to distrust its answer."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. Under `jit` it is an integer array that compares equal to these."""

    CONVERGED = 0
    OUT_OF_BUDGET = 1
    DIVERGING = 2
    NOT_FINITE = 3
    INTERRUPTED = 4
    SCHEDULE_FINISHED = 5
    UNCONFIRMED = 6
    INFEASIBLE = 7

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)

    @property
    def message(self) -> str:
        """What it means, and what to do."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "More simulation would not change the decision materially.",
    Status.OUT_OF_BUDGET: "The simulations ran out first. Give a larger budget if the error is too "
    "large.",
    Status.DIVERGING: "The decision is diverging, so the risk seems to have no minimum. Check that "
    "the simulator returns a cost, where lower is better, or add a constraint.",
    Status.NOT_FINITE: "A NaN or infinity arose, and x is the last good iterate. Call minimize "
    "outside jit for the cause.",
    Status.INTERRUPTED: "The run was interrupted, and x is the best decision so far.",
    Status.SCHEDULE_FINISHED: "x is the schedule's last iterate. Convergence was not judged.",
    Status.UNCONFIRMED: "The search stopped, but x could not be shown to be a minimum.",
    Status.INFEASIBLE: "No decision was found within the limits, and x is the one that comes "
    "nearest. Loosen a limit or a bound, or try more starts or a larger budget.",
}


class Doubt:
    """The bits of `Result.doubts`. They are plain ints, which JAX can trace and files can hold."""

    CHAINS = 1  # The posterior's Markov chains mixed poorly.
    FLAT = 2  # The risk is flat in some coordinates, so the search had no direction there.
    STALLED = 4  # The user's optimizer stopped short of a minimum, or went uphill.
    PROJECTION = 8  # The user's constraint is not a Euclidean projection.
    JUMP = 16  # The cost jumps near x, which its gradient misses.
    ROUNDING = 32  # Rounding hides the differences between costs.
    TIED = 64  # A neighbouring decision did as well, within the noise.
    MINIMA = 128  # The starts ended in different minima.
    WEIGHTS = 256  # Few of the posterior's draws carry its weights.
    UNFINISHED = 512  # The search was still improving when it stopped.
    RETREATED = 1024  # The search ended outside the limits, so x is an earlier decision.
    HINDSIGHT = 2048  # The best decision for some θ was not reached, so regret may be too low.
    RIVALS = TIED | MINIMA  # Either of the doubts that involve another decision.


# The warning for each doubt, in the order that they are told.
DOUBTS = {
    Doubt.CHAINS: "The posterior's Markov chains mixed poorly, so this answer may be wrong. Print "
    "the posterior for the cause and the remedy.",
    Doubt.WEIGHTS: "Few of the posterior's draws carry its weights, so this answer may be wrong. "
    "Start from more draws, or fit the model again to all the data.",
    Doubt.FLAT: "The risk is flat wherever the error is unknown, so the search had no direction "
    "there. Start where the decision changes the cost, and take any large constant out of it.",
    Doubt.STALLED: "The optimizer stopped short of a minimum, or went uphill and x is the start. "
    "Change its learning rate, or leave out optimizer=.",
    Doubt.UNFINISHED: "The search was still improving when it stopped: its last step stood well "
    "clear of its noise. Give a larger budget, or start again from this x.",
    Doubt.RETREATED: "The search ended outside the limits, so x is an earlier decision that meets "
    "them, and may not be the best. Give a larger budget, or try starts=.",
    Doubt.HINDSIGHT: "Some draws' best decisions were still improving, so the regret may be too "
    "low. Start nearer to them, or give a larger budget.",
    Doubt.PROJECTION: "The constraint is no projection: it does not give the nearest point of a "
    "convex set, so the search can stop at the wrong place. For shares that sum to one use "
    "bx.Simplex(), or else rescale inside the simulator.",
    Doubt.JUMP: "The cost jumps near x, which its gradient misses. Wrap the simulator in "
    "bx.Differences.",
    Doubt.ROUNDING: "The cost is too large for its differences to show in this floating-point "
    "type. Take the constant part out of it, or use float64 with "
    'jax.config.update("jax_enable_x64", True).',
    Doubt.TIED: "x could not be told apart from its neighbour {rival}. Either will do, unless a "
    "larger budget separates them.",
    Doubt.MINIMA: "The starts ended in different minima. x is the best of them, and more starts "
    "might find a better one.",
}
