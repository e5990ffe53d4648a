"""Timings of brojax beside hand-written baselines, as ratios within one run."""
