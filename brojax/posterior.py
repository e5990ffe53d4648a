"""The distribution of θ that scenarios are drawn from."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import diagnostics
from numpyro.distributions import Distribution
from numpyro.infer import MCMC

from brojax import trees
from brojax.text import printable
from brojax.trees import Node, PyTree, static


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """How well Markov chains mixed: the worst split R-hat and effective size over θ."""

    r_hat: float
    effective_size: float
    divergences: int

    @property
    def problems(self) -> tuple[str, ...]:
        """What is poor, in plain words. The limits are those of Vehtari et al. (2021)."""
        findings = {
            f"The chains disagree (R-hat is {self.r_hat:.3f}, above 1.01), so the draws may not "
            "follow the posterior. Raise num_warmup, or check that the data determine every "
            "parameter.": not self.r_hat <= 1.01,
            f"The effective sample size is only {self.effective_size:.0f}, below 400. Raise "
            "num_samples, or rescale the model's parameters.": not self.effective_size >= 400,
            f"NUTS had {self.divergences} divergent transitions, so it may miss part of the "
            "posterior. Raise target_accept_prob, or reparameterize the model.": self.divergences,
        }
        return tuple(message for message, found in findings.items() if found)


class Posterior(Node):
    """What is known about θ.

    `draws` is one of:

    - a pytree of draws on a leading axis; one draw means that θ is known;
    - a NumPyro distribution, or a pytree of independent ones, sampled afresh at every step;
    - a finished NumPyro `MCMC` object;
    - ArviZ data with a `posterior` group, as PyMC and Stan's interfaces give, or that group.

    >>> bx.Posterior({"rate": jnp.array([0.9, 1.0, 1.2])}).sample(key, 5)["rate"].shape
    (5,)
    """

    draws: PyTree
    divergences: Any
    chains: int | None = static()

    def __init__(self, draws: Any) -> None:
        if isinstance(draws, Posterior):
            draws._refuse_batch()
            self._set(**vars(draws))
        elif isinstance(draws, MCMC):
            if draws.last_state is None:
                raise ValueError("This MCMC object has no draws yet. Call its run method first.")
            diverging = draws.get_extra_fields().get("diverging", 0)
            self._set_chains(draws.get_samples(group_by_chain=True), diverging)
        elif hasattr(draws, "posterior") or hasattr(draws, "data_vars"):
            variables = getattr(draws, "posterior", draws).data_vars.items()
            if not variables or any({"chain", "draw"} - set(v.dims) for _, v in variables):
                raise ValueError("ArviZ data need a posterior group indexed by chain and draw.")
            chains = {str(name): v.transpose("chain", "draw", ...).values for name, v in variables}
            statistics = getattr(draws, "sample_stats", {})
            self._set_chains(chains, statistics.get("diverging", 0))
        else:
            self._set(draws=_checked(draws), divergences=None, chains=None)

    @classmethod
    def from_chains(cls, chains: PyTree, diverging: Any = 0) -> "Posterior":
        """From draws indexed by chain and then by draw, which get `diagnostics`."""
        return object.__new__(cls)._set_chains(chains, diverging)

    def _set_chains(self, chains: PyTree, diverging: Any) -> "Posterior":
        draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), chains)
        xp: Any = jnp if trees.is_traced(diverging) else np
        return self._set(
            draws=_checked(draws),
            divergences=xp.asarray(diverging).sum(),
            chains=jax.tree.leaves(chains)[0].shape[0],
        )

    def _refuse_batch(self) -> None:
        if np.ndim(self.divergences):
            raise ValueError(
                "This is a batch of posteriors. Map over it with jax.vmap or bx.batch, or take "
                "one with jax.tree.map(lambda leaf: leaf[0], posteriors)."
            )

    @property
    def size(self) -> int | None:
        """The number of draws, or None for a closed-form distribution."""
        first = jax.tree.leaves(self.draws, _is_distribution)[0]
        return None if _is_distribution(first) else first.shape[0]

    def sample(self, key: jax.Array, n: int) -> PyTree:
        """Draw `n` independent scenarios, on a leading axis."""
        self._refuse_batch()
        key, n = trees.as_key(key), trees.as_count(n, "n")
        if self.size is not None:
            return trees.take(
                jax.tree.map(jnp.asarray, self.draws), jax.random.randint(key, (n,), 0, self.size)
            )
        parts, structure = jax.tree.flatten(self.draws, _is_distribution)
        keys = jax.random.split(key, len(parts))
        drawn = [part.sample(key, (n,)) for part, key in zip(parts, keys, strict=True)]
        return jax.tree.unflatten(structure, drawn)

    def _one(self, key: jax.Array) -> PyTree:
        """A single θ."""
        return trees.take(self.sample(key, 1), 0)

    def _shape(self) -> PyTree:
        """The shape and type of one θ."""
        self._refuse_batch()
        if self.size is None:
            return jax.eval_shape(_any_theta, self)
        return jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(v.shape[1:], jnp.result_type(v.dtype)), self.draws
        )

    def mean(self) -> "Posterior":
        """The posterior mean as a known θ. Whole-number parameters are rounded."""
        self._refuse_batch()

        def centre(part: Any) -> jax.Array:
            if _is_distribution(part):
                return jnp.broadcast_to(part.mean, part.shape())[None]
            mean = (
                part.mean(0)[None]
                if trees.is_traced(part)
                else np.mean(np.asarray(part), 0, float)[None]
            )
            return (mean if jnp.issubdtype(part.dtype, jnp.inexact) else mean.round()).astype(
                part.dtype
            )

        return Posterior(jax.tree.map(centre, self.draws, is_leaf=_is_distribution))

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat, effective sample size and divergences, for draws from Markov chains."""
        self._refuse_batch()
        if self.chains is None or self.size is None:
            return None
        length = self.size // self.chains
        columns = [np.reshape(np.asarray(v), (self.size, -1)) for v in jax.tree.leaves(self.draws)]
        table = np.concatenate(columns, axis=1, dtype=float).reshape(self.chains, length, -1)
        table = table[..., np.ptp(table, axis=(0, 1)) > 0]  # Constants have nothing to mix.
        if length < 4 or not table.size:
            return Diagnostics(np.nan, np.nan, int(self.divergences))
        with np.errstate(all="ignore"):
            r_hat = diagnostics.split_gelman_rubin(table).max()
            sizes = diagnostics.effective_sample_size(table)
        # Strongly antithetic chains can give a negative estimate.
        effective = np.where(sizes < 0, self.size, sizes).min()
        return Diagnostics(float(r_hat), float(effective), int(self.divergences))

    def __repr__(self) -> str:
        if self.size is None or trees.is_traced(self) or np.ndim(self.divergences):
            return f"Posterior({self.draws!r})"
        draws = jax.tree.map(np.asarray, self.draws)
        if self.size == 1:
            known = jax.tree.map(lambda leaf: leaf[0], draws)
            return f"Known θ: {trees.describe(known, 'theta', 12)}"
        means = trees.coordinates(jax.tree.map(lambda v: v.mean(0, float), draws), "theta")
        spreads = trees.coordinates(jax.tree.map(lambda v: v.std(0, float), draws), "theta")
        lines = [f"Posterior of {self.size:,} draws (mean ± standard deviation)"]
        lines += [f"  {name}  {means[name]:.4g} ± {spreads[name]:.2g}" for name in means][:12]
        lines += [f"  and {len(means) - 12} more"] * (len(means) > 12)
        if report := self.diagnostics:
            lines.append(
                f"R-hat {report.r_hat:.3f}, effective sample size {report.effective_size:,.0f}, "
                f"{report.divergences} divergences"
            )
            lines += [f"Warning: {problem}" for problem in report.problems]
        return "\n".join(lines)


def _any_theta(posterior: Posterior) -> PyTree:
    return posterior._one(jax.random.key(0))


def _is_distribution(node: Any) -> bool:
    return isinstance(node, Distribution)


def _as_array(leaf: Any) -> jax.Array:
    """As `jnp.asarray`, which compiles a copy for each shape of NumPy array."""
    return jax.device_put(leaf) if type(leaf) is np.ndarray else jnp.asarray(leaf)


def _checked(draws: PyTree) -> PyTree:
    parts = jax.tree.leaves(draws, _is_distribution)
    if any(map(_is_distribution, parts)):
        if not all(map(_is_distribution, parts)):
            raise ValueError("Give only distributions or only draws. dist.Delta holds a constant.")
        return draws
    try:
        draws = jax.tree.map(_as_array, draws, is_leaf=trees.is_number_list)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The draws must be arrays of numbers. {error}") from None
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = "draws" + printable(jax.tree_util.keystr(path))
        if not leaf.ndim:
            raise ValueError(f"{name} has no leading axis of draws. For a known θ, write [value].")
        if not trees.is_traced(leaf) and not np.isfinite(leaf).all():
            row = np.argwhere(~np.isfinite(leaf))[0, 0]
            raise ValueError(f"{name} has a NaN or infinity in draw {row}. Check the sampler.")
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The draws have unequal lengths: {found}. Put draws on the first axis.")
    if not any(lengths.values()):
        raise ValueError("The posterior is empty. Give at least one draw.")
    return draws
