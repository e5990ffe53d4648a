"""Judging given decisions on fresh samples."""
