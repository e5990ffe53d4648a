"""Joining a search to a simulator: the driver, `minimize`, and many small solves at once."""
