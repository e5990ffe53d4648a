"""Joining a search to a simulator.

`minimize` checks its arguments and makes a `Task`. `solver` says which searches that task gets, and
`driver` runs each one. `members` and `batch` solve many small problems at once.
"""
