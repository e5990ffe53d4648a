"""The statistics: which runs to make, and what they say about a risk."""
