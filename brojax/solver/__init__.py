"""`minimize`: one compiled loop, and the plans that size its grids."""
