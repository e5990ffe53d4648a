"""The distribution of θ that scenarios are drawn from."""

import warnings
import weakref
from collections.abc import Callable
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.infer import MCMC

from brojax.base import labels, trees
from brojax.base.arrays import Array, Float, Int
from brojax.base.compiled import compiled
from brojax.base.functions import as_function, current
from brojax.base.status import Doubt
from brojax.base.trees import Node, PyTree, static
from brojax.posteriors import importance, rows
from brojax.posteriors.checks import checked, is_distribution, warn_if_chains
from brojax.posteriors.mixing import Diagnostics, diagnose
from brojax.rewrites.stratify import NoiseIndex, stratified

# Evenly spread draws that stand in for a distribution. Many remain useful after reweighing.
_STAND_INS = 2**17
_AT_ONCE = 1024  # Likelihoods that are computed together. It bounds the memory that they take.
_SHOWN = 12  # Coordinates that a posterior prints.
_DIAGNOSED: "weakref.WeakKeyDictionary[Posterior, Diagnostics]" = weakref.WeakKeyDictionary()


class Posterior(Node):
    """What is known about θ.

    `draws` is one of:

    - a pytree of draws on a leading axis; one draw means that θ is known;
    - a NumPyro distribution, or a pytree of independent ones, sampled afresh at every step;
    - a finished NumPyro `MCMC` object;
    - ArviZ data with a `posterior` group, as PyMC and Stan's interfaces give, or a part of it;
    - a pandas DataFrame with a row for each draw. θ is then a row, indexed by name or position.

    Say `chains=True` for arrays indexed by chain and then by draw. Markov chains get `diagnostics`,
    and poor ones a warning wherever they are used. `weights` has an entry for each draw, as from
    importance sampling or SMC, and there is a warning if few draws carry them. They are matched by
    label where they and the draws have labels, and otherwise in the order that the draws came in.

    >>> bx.Posterior({"rate": jnp.array([0.9, 1.0, 1.2])}).sample(key, 5)["rate"].shape
    (5,)
    """

    draws: PyTree
    divergences: Int | None
    chains: int | None = static()
    weights: jax.Array | None = None

    def __init__(
        self, draws: "PosteriorLike", *, chains: bool | None = None, weights: PyTree = None
    ) -> None:
        self._set(weights=None)
        source = rows.Rows(None)  # Unless it is read below, the draws keep their order.
        if isinstance(draws, Posterior):
            _refuse_batch(draws)
            self._set(**vars(draws))
        elif isinstance(draws, MCMC):
            self._set(**vars(_from_mcmc(draws)))
        elif (table := rows.read(draws)).chains:
            source = table
            diverging = np.sum(np.asarray(getattr(draws, "sample_stats", {}).get("diverging", 0)))
            self._set(draws=checked(table.draws), divergences=diverging, chains=table.chains)
        elif chains:
            self._set(**vars(from_chains(trees.as_arrays(draws, 2), 0)))
        else:
            source = table
            self._set(draws=checked(table.draws), divergences=None, chains=None)
            if chains is None and self.size is not None:
                warn_if_chains(self.draws)
        if weights is not None:
            if self.size is None:
                raise ValueError("Only draws take weights. For a distribution, use update.")
            source = source._replace(draws=self.draws, chains=self.chains)
            self._set(weights=_accepted(source.weights(weights)))

    def update(self, log_likelihood: Callable[[PyTree], Float]) -> "Posterior":
        """The posterior after new data, by reweighing the draws.

        A distribution is first replaced by 131,072 draws.

        Args:
            log_likelihood: Of the new data under one θ. An array is summed.

        >>> later = bx.Posterior(dist.Gamma(2.0, 1.0)).update(lambda r: dist.Poisson(r).log_prob(8))
        >>> print(f"{later.mean().draws[0]:.1f}")
        5.0
        """
        _refuse_batch(self)
        base = self if self.size else Posterior(_evenly_drawn(self), chains=False)
        function = current(as_function(log_likelihood, "log_likelihood"), base.theta_shape())
        logs = _log_likelihoods(function, base.draws)
        xp = trees.module_for(logs, base)
        with np.errstate(divide="ignore"):
            logs = xp.asarray(logs, float) + (0 if base.weights is None else xp.log(base.weights))
        if xp is np and not np.isfinite(logs.max()):
            cause = "NaN or infinite for some θ" if logs.max() != -np.inf else "zero for every θ"
            raise ValueError(f"The new data's likelihood is {cause}. Check the data and the model.")
        return base._replace(weights=_accepted(xp.exp(logs - logs.max())))

    def effective_size(self) -> Float | None:
        """The number of equal draws that these are worth, or None for a distribution."""
        return self.size if self.weights is None else importance.effective_size(self.weights)

    def warn_of_doubts(self, stacklevel: int) -> int:
        """Warn of poor chains, and give the `Doubt` flags for those and for poor weights."""
        report = None if trees.is_traced(self) else self.diagnostics
        doubts = Doubt.WEIGHTS if importance.problems(self.weights) else 0
        for problem in report.problems if report else ():
            warnings.warn(problem, stacklevel=stacklevel)
            doubts |= Doubt.CHAINS
        return doubts

    @property
    def size(self) -> int | None:
        """The number of draws, or None for a closed-form distribution."""
        first = jax.tree.leaves(self.draws, is_distribution)[0]
        return None if is_distribution(first) else first.shape[0]

    def sample(self, key: chex.PRNGKey, n: int) -> PyTree:
        """Draw `n` independent scenarios, on a leading axis."""
        _refuse_batch(self)
        key, n = trees.as_key(key), trees.as_count(n, "n")
        if self.weights is not None:
            index = jax.random.choice(key, len(self.weights), (n,), p=jnp.asarray(self.weights))
            return trees.take(jax.tree.map(jnp.asarray, self.draws), index)
        if self.size is not None:
            index = jax.random.randint(key, (n,), 0, self.size)
            return trees.take(jax.tree.map(jnp.asarray, self.draws), index)
        parts, structure = jax.tree.flatten(self.draws, is_distribution)
        keys = jax.random.split(key, len(parts))
        drawn = [part.sample(key, (n,)) for part, key in zip(parts, keys, strict=True)]
        return jax.tree.unflatten(structure, drawn)

    def sample_one(self, key: chex.PRNGKey) -> PyTree:
        """Draw a single θ, with no leading axis."""
        return trees.take(self.sample(key, 1), 0)

    def theta_shape(self) -> PyTree:
        """A `jax.ShapeDtypeStruct` for each leaf of one θ, to trace a simulator with."""
        _refuse_batch(self)
        if self.size is None:
            return jax.eval_shape(_any_theta, self)
        return trees.row_shape(self.draws)

    def mean(self) -> "Posterior":
        """The posterior mean as a known θ. Whole-number parameters are rounded."""
        _refuse_batch(self)

        def centre(part: PyTree) -> jax.Array:
            if is_distribution(part):
                return _mean_of(part)[None]
            xp = trees.module_for(part, self.weights)
            mean = xp.average(xp.asarray(part, float), 0, self.weights)[None]
            if not jnp.issubdtype(part.dtype, jnp.inexact):
                mean = mean.round()
            return mean.astype(part.dtype)

        return Posterior(jax.tree.map(centre, self.draws, is_leaf=is_distribution), chains=False)

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat, effective sample size and divergences, for draws from Markov chains."""
        _refuse_batch(self)
        if self.chains is None or self.size is None or self.divergences is None:
            return None
        if self not in _DIAGNOSED:
            leaves = jax.tree.leaves(self.draws)
            parts = [np.asarray(leaf).reshape(self.size, -1).T for leaf in leaves]
            table = np.concatenate(parts).reshape(-1, self.chains, self.size // self.chains)
            _DIAGNOSED[self] = diagnose(table, int(self.divergences))
        return _DIAGNOSED[self]

    def __repr__(self) -> str:
        if self.size is None or trees.is_traced(self) or _is_batch(self):
            return f"Posterior({self.draws!r})"
        draws = jax.tree.map(np.asarray, self.draws)
        if self.size == 1:
            known = jax.tree.map(lambda leaf: leaf[0], draws)
            return f"Known θ: {trees.describe(known, 'theta', _SHOWN)}"

        def average(values: np.ndarray) -> np.ndarray:
            return np.average(values.astype(float), 0, self.weights)

        def spread(values: np.ndarray) -> np.ndarray:
            return np.sqrt(average((values - average(values)) ** 2))

        means = trees.coordinates(jax.tree.map(average, draws), "theta")
        spreads = trees.coordinates(jax.tree.map(spread, draws), "theta")
        worth = "" if self.weights is None else f", weighted and worth {self.effective_size():,.0f}"
        lines = [f"Posterior of {self.size:,} draws{worth} (mean ± standard deviation)"]
        lines += [f"  {name}  {means[name]:.4g} ± {spreads[name]:.2g}" for name in means][:_SHOWN]
        if len(means) > _SHOWN:
            lines.append(f"  and {len(means) - _SHOWN} more")
        if report := self.diagnostics:
            lines.append(
                f"R-hat {report.r_hat:.3f}, effective sample size {report.effective_size:,.0f}, "
                f"{report.divergences} divergences"
            )
            lines += [f"Warning: {problem}" for problem in report.problems]
        lines += [f"Warning: {problem}" for problem in importance.problems(self.weights)]
        return "\n".join(lines)


PosteriorLike: TypeAlias = Posterior | Distribution | MCMC | PyTree


def as_posterior(source: PosteriorLike) -> Posterior:
    """Like `Posterior(source)`, but one is not copied, so its diagnostics are computed once."""
    if not isinstance(source, Posterior):
        return Posterior(source)
    _refuse_batch(source)
    return source


def from_chains(chains: PyTree, diverging: Int) -> Posterior:
    """A posterior from arrays indexed by chain and draw, and flags or counts of divergences."""
    shapes = {leaf.shape[:2] for leaf in jax.tree.leaves(chains)}
    if len(shapes) != 1 or len(*shapes) != 2:
        raise ValueError(f"Chains need the same two leading axes: got {sorted(shapes)}.")
    [(count, _)] = shapes
    draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), chains)
    divergences = trees.module_for(diverging).asarray(diverging).sum()
    return Posterior._make(
        weights=None, draws=checked(draws), divergences=divergences, chains=count
    )


def _from_mcmc(mcmc: MCMC) -> Posterior:
    if mcmc.last_state is None:
        raise ValueError("This MCMC object has no draws yet. Call its run method first.")
    diverging = mcmc.get_extra_fields().get("diverging", 0)
    return from_chains(mcmc.get_samples(group_by_chain=True), diverging)


def _accepted(weights: Array) -> jax.Array:
    """Weights that sum to one, with a warning to the user if few draws carry them."""
    weights = importance.normalized(weights)
    for problem in importance.problems(weights):
        warnings.warn(problem, stacklevel=3)
    return weights


def _is_batch(posterior: Posterior) -> bool:
    """Whether it is many posteriors, as `vmap` of `nuts` gives."""
    return posterior.divergences is not None and np.ndim(posterior.divergences) > 0


def _refuse_batch(posterior: Posterior) -> None:
    if _is_batch(posterior):
        raise ValueError(
            "This is a batch of posteriors. Map over it with jax.vmap or bx.batch, or take "
            "one with jax.tree.map(lambda leaf: leaf[0], posteriors)."
        )


@compiled
def _evenly_drawn(posterior: Posterior) -> PyTree:
    """Draws of a distribution that form a Latin hypercube, and are the same at every call."""

    def one(number: jax.Array) -> PyTree:
        words = (jnp.uint32(part) for part in (0, 0, 1, number, _STAND_INS))
        return stratified(posterior.sample_one, jax.random.key(0), NoiseIndex(*words))

    return jax.vmap(one)(jnp.arange(_STAND_INS))


@compiled
def _log_likelihoods(function: Callable[[PyTree], Float], draws: PyTree) -> jax.Array:
    return jax.lax.map(
        lambda theta: jnp.sum(labels.call(function, theta)), draws, batch_size=_AT_ONCE
    )


def _mean_of(law: Distribution) -> jax.Array:
    """The mean, from draws if NumPyro has no formula or gives NaN, as for a Categorical."""

    def sampled() -> jax.Array:
        return _evenly_drawn(Posterior(law)).mean(0)

    kind = Posterior(law).theta_shape().dtype
    try:
        mean = jnp.broadcast_to(law.mean, law.shape())
    except NotImplementedError:
        mean = sampled()
    if not jnp.issubdtype(kind, jnp.inexact):
        if trees.is_traced(mean) or np.isnan(mean).any():
            mean = jnp.where(jnp.isnan(mean), sampled(), mean)
        return mean.round().astype(kind)
    if not (trees.is_traced(mean) or np.isfinite(mean).all()):
        raise ValueError(f"This {type(law).__name__} has no mean. Choose a θ, and write [value].")
    return mean


def _any_theta(posterior: Posterior) -> PyTree:
    return posterior.sample_one(jax.random.key(0))
