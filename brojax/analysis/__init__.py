"""Judging decisions on fresh samples, and what learning more about θ would be worth."""
