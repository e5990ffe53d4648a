"""Built-in problems, written through the public interface as examples to copy.

Each module has `problem(table=None, **options)`, which returns a `Problem`. With no table it
uses a small built-in example.
"""

from brojax.problems.problem import Problem

__all__ = ["Problem"]
