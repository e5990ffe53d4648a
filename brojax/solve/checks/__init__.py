"""Checks of a simulator's gradient, and the causes of its faults."""
