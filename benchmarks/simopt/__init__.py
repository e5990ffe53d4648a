"""brojax beside the solvers of the SimOpt testbed."""
