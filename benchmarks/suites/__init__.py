"""Whole suites of problems, each solved by brojax and by SciPy on one fixed sample."""
