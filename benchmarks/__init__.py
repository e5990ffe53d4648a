"""Benchmarks, and the exact answers they are scored against."""
