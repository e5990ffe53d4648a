"""Python simulators that worker processes can import without JAX."""

import os
from pathlib import Path


def miss(rng, x, theta):
    return (x - theta - rng.normal()) ** 2


def fragile(rng, x, theta):
    return 1 / 0 if x > 4 else miss(rng, x, theta)


def dies_once(marker, rng, x, theta):
    """The first worker to try a large x is killed."""
    if x > 4 and not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)
    return miss(rng, x, theta)
