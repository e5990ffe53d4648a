"""Running a simulator, and its gradient, over a grid of scenarios by runs."""
