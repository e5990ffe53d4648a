"""The searches: state machines that ask for points, and never call the simulator.

`protocol` says what a search is. The default is `retrospective`, which takes the steps of `sqp` on
samples whose sizes come from `sizes`. Without gradients, `interpolation` takes its place.
"""

from brojax.estimation.measure import Request

__all__ = ["Request"]
