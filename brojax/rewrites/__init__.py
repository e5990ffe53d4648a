"""Rewrites of a traced simulator that keep the distribution of each run."""
