"""Checking the draws that a user gave."""

import warnings

import jax
import numpy as np
from numpyro.distributions import Distribution

from brojax.base import labels, trees
from brojax.base.text import printable
from brojax.base.trees import PyTree

# Arrays look like chains by draws if they have few rows, and each row is long in itself and beside
# their number. Looser tests would also warn of a short list of large scenarios.
_MOST_CHAINS = 64
_SHORTEST_CHAIN = 100
_ASPECT = 8  # The least ratio of a chain's length to the number of chains.


def is_distribution(node: object) -> bool:
    """Whether a node of a pytree is a NumPyro distribution."""
    return isinstance(node, Distribution)


def checked(draws: PyTree) -> PyTree:
    """The draws as finite JAX arrays of one length, or else as distributions only."""
    parts = jax.tree.leaves(draws, is_distribution)
    if any(map(is_distribution, parts)):
        if not all(map(is_distribution, parts)):
            raise ValueError("Give only distributions or only draws. dist.Delta holds a constant.")
        return labels.adopt(draws)
    try:
        draws = trees.as_arrays(draws, 1)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The draws must be arrays of numbers. {error}") from None
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(draws, labels.is_labelled):
        name = "draws" + printable(jax.tree_util.keystr(path))
        if not leaf.ndim:
            raise ValueError(f"{name} has no leading axis of draws. For a known θ, write [value].")
        if not trees.is_traced(leaf) and not np.isfinite(leaf).all():
            row, *place = np.argwhere(~np.isfinite(leaf))[0]
            if labels.is_labelled(leaf):
                name += printable(f"[{leaf.keys()[place[-1]]!r}]")
            raise ValueError(f"{name} has a NaN or infinity in draw {row}. Check the sampler.")
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The draws have unequal lengths: {found}. Put draws on the first axis.")
    if not any(lengths.values()):
        raise ValueError("The posterior is empty. Give at least one draw.")
    return draws


def warn_if_chains(draws: PyTree) -> None:
    """Warn of draws that seem to be indexed by chain first, when the user did not say so."""
    [shape, *others] = {leaf.shape[:2] for leaf in jax.tree.leaves(draws)}
    if others or len(shape) != 2:
        return
    chains, length = shape
    shortest = max(_SHORTEST_CHAIN, _ASPECT * chains)
    if 2 <= chains <= _MOST_CHAINS and length >= shortest:
        warnings.warn(
            f"These look like {chains} chains of {length:,} draws. If they are, write "
            f"bx.Posterior(draws, chains=True). If they are {chains} draws, write chains=False.",
            stacklevel=3,
        )
