"""Running a simulator, and its gradient, over scenarios and runs.

There are two ways in. `kernel.Kernel` serves the solver and `evaluate`: it runs any list of `cells`
with evenly spread noise. `grid.Grid` serves users' own loops: it runs every given scenario with the
caller's keys. Both get a run's cost and gradient from one of the `estimators`.
"""
