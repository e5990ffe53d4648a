"""The distribution of θ that scenarios are drawn from."""

import warnings
import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.infer import MCMC

from brojax.base import labels, trees
from brojax.base.compiled import compiled
from brojax.base.functions import as_function, current
from brojax.base.status import Doubt
from brojax.base.text import printable
from brojax.base.trees import Node, PyTree, static
from brojax.posteriors import importance, rows
from brojax.posteriors.mixing import Diagnostics, diagnose
from brojax.rewrites.stratify import NoiseIndex, stratified

_UPDATED = 2**17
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
    divergences: Any
    chains: int | None = static()
    weights: Any = None

    def __init__(self, draws: Any, *, chains: bool | None = None, weights: Any = None) -> None:
        self._set(weights=None)
        source = None
        if isinstance(draws, Posterior):
            draws._refuse_batch()
            self._set(**vars(draws))
        elif isinstance(draws, MCMC):
            if draws.last_state is None:
                raise ValueError("This MCMC object has no draws yet. Call its run method first.")
            diverging = draws.get_extra_fields().get("diverging", 0)
            self._set_chains(draws.get_samples(group_by_chain=True), diverging)
        elif (source := rows.read(draws)).chains:
            diverging = np.sum(np.asarray(getattr(draws, "sample_stats", {}).get("diverging", 0)))
            self._set(draws=_checked(source.draws), divergences=diverging, chains=source.chains)
        elif chains:
            self._set_chains(trees.as_arrays(draws, 2), 0)
            source = None
        else:
            self._set(draws=_checked(source.draws), divergences=None, chains=None)
            if chains is None and self.size is not None:
                _warn_of_chains(self.draws)
        if weights is not None:
            if self.size is None:
                raise ValueError("Only draws take weights. For a distribution, use update.")
            source = (source or rows.Rows(None))._replace(draws=self.draws, chains=self.chains)
            self._weigh(source.weights(weights))

    def update(self, log_likelihood: Callable[[PyTree], Any]) -> "Posterior":
        """The posterior after new data, by reweighing the draws.

        A distribution is first replaced by 131,072 draws.

        Args:
            log_likelihood: Of the new data under one θ. An array is summed.

        >>> later = bx.Posterior(dist.Gamma(2.0, 1.0)).update(lambda r: dist.Poisson(r).log_prob(8))
        >>> print(f"{later.mean().draws[0]:.1f}")
        5.0
        """
        self._refuse_batch()
        base = self if self.size else Posterior(_evenly_drawn(self), chains=False)
        function = current(as_function(log_likelihood, "log_likelihood"), base.theta_shape())
        logs = _log_likelihoods(function, base.draws)
        xp: Any = jnp if trees.is_traced((logs, base)) else np
        with np.errstate(divide="ignore"):
            logs = xp.asarray(logs, float) + (0 if base.weights is None else xp.log(base.weights))
        if xp is np and not np.isfinite(logs.max()):
            cause = "NaN or infinite for some θ" if logs.max() != -np.inf else "zero for every θ"
            raise ValueError(f"The new data's likelihood is {cause}. Check the data and the model.")
        return base._replace()._weigh(xp.exp(logs - logs.max()))

    def _weigh(self, weights: Any) -> "Posterior":
        self._set(weights=importance.normalized(weights))
        for problem in self._weight_problems():
            warnings.warn(problem, stacklevel=3)
        return self

    def _weight_problems(self) -> tuple[str, ...]:
        unknown = self.weights is None or trees.is_traced(self.weights)
        return () if unknown else importance.problems(np.asarray(self.weights))

    def effective_size(self) -> Any:
        """The number of equal draws that these are worth."""
        return self.size if self.weights is None else importance.effective_size(self.weights)

    def _set_chains(self, chains: PyTree, diverging: Any) -> "Posterior":
        shapes = {leaf.shape[:2] for leaf in jax.tree.leaves(chains)}
        if len(shapes) != 1 or len(*shapes) != 2:
            raise ValueError(f"Chains need the same two leading axes: got {sorted(shapes)}.")
        draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), chains)
        xp: Any = jnp if trees.is_traced(diverging) else np
        return self._set(
            draws=_checked(draws), divergences=xp.asarray(diverging).sum(), chains=min(shapes)[0]
        )

    def warn_of_doubts(self, stacklevel: int) -> int:
        """Warn of poor chains, and give a result's doubts about those and the weights."""
        report = None if trees.is_traced(self) else self.diagnostics
        for problem in report.problems if report else ():
            warnings.warn(problem, stacklevel=stacklevel)
        poor = bool(report and report.problems)
        return poor * Doubt.CHAINS | bool(self._weight_problems()) * Doubt.WEIGHTS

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

    def sample(self, key: chex.PRNGKey, n: int) -> PyTree:
        """Draw `n` independent scenarios, on a leading axis."""
        self._refuse_batch()
        key, n = trees.as_key(key), trees.as_count(n, "n")
        if self.weights is not None:
            index = jax.random.choice(key, len(self.weights), (n,), p=jnp.asarray(self.weights))
            return trees.take(jax.tree.map(jnp.asarray, self.draws), index)
        if self.size is not None:
            return trees.take(
                jax.tree.map(jnp.asarray, self.draws), jax.random.randint(key, (n,), 0, self.size)
            )
        parts, structure = jax.tree.flatten(self.draws, _is_distribution)
        keys = jax.random.split(key, len(parts))
        drawn = [part.sample(key, (n,)) for part, key in zip(parts, keys, strict=True)]
        return jax.tree.unflatten(structure, drawn)

    def sample_one(self, key: chex.PRNGKey) -> PyTree:
        """A single θ."""
        return trees.take(self.sample(key, 1), 0)

    def theta_shape(self) -> PyTree:
        """The shape and type of one θ."""
        self._refuse_batch()
        if self.size is None:
            return jax.eval_shape(_any_theta, self)
        return trees.row_shape(self.draws)

    def mean(self) -> "Posterior":
        """The posterior mean as a known θ. Whole-number parameters are rounded."""
        self._refuse_batch()

        def centre(part: Any) -> jax.Array:
            if _is_distribution(part):
                return _mean_of(part)[None]
            xp: Any = jnp if trees.is_traced((part, self.weights)) else np
            mean = xp.average(xp.asarray(part, float), 0, self.weights)[None]
            return (mean if jnp.issubdtype(part.dtype, jnp.inexact) else mean.round()).astype(
                part.dtype
            )

        return Posterior(jax.tree.map(centre, self.draws, is_leaf=_is_distribution), chains=False)

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat, effective sample size and divergences, for draws from Markov chains."""
        self._refuse_batch()
        if self.chains is None or self.size is None:
            return None
        if self not in _DIAGNOSED:
            rows = [np.asarray(v).reshape(self.size, -1).T for v in jax.tree.leaves(self.draws)]
            table = np.concatenate(rows).reshape(-1, self.chains, self.size // self.chains)
            _DIAGNOSED[self] = diagnose(table, int(self.divergences))
        return _DIAGNOSED[self]

    def __repr__(self) -> str:
        if self.size is None or trees.is_traced(self) or np.ndim(self.divergences):
            return f"Posterior({self.draws!r})"
        draws = jax.tree.map(np.asarray, self.draws)
        if self.size == 1:
            known = jax.tree.map(lambda leaf: leaf[0], draws)
            return f"Known θ: {trees.describe(known, 'theta', 12)}"

        def average(values: np.ndarray) -> np.ndarray:
            return np.average(values.astype(float), 0, self.weights)

        means = trees.coordinates(jax.tree.map(average, draws), "theta")
        spreads = jax.tree.map(lambda v: np.sqrt(average((v - average(v)) ** 2)), draws)
        spreads = trees.coordinates(spreads, "theta")
        worth = "" if self.weights is None else f", weighted and worth {self.effective_size():,.0f}"
        lines = [f"Posterior of {self.size:,} draws{worth} (mean ± standard deviation)"]
        lines += [f"  {name}  {means[name]:.4g} ± {spreads[name]:.2g}" for name in means][:12]
        lines += [f"  and {len(means) - 12} more"] * (len(means) > 12)
        if report := self.diagnostics:
            lines.append(
                f"R-hat {report.r_hat:.3f}, effective sample size {report.effective_size:,.0f}, "
                f"{report.divergences} divergences"
            )
            lines += [f"Warning: {problem}" for problem in report.problems]
        return "\n".join(lines + [f"Warning: {problem}" for problem in self._weight_problems()])


PosteriorLike: TypeAlias = Posterior | Distribution | MCMC | PyTree


def as_posterior(source: PosteriorLike) -> Posterior:
    """With no copy of a `Posterior`, so that its diagnostics are computed once."""
    if not isinstance(source, Posterior):
        return Posterior(source)
    source._refuse_batch()
    return source


@compiled
def _evenly_drawn(posterior: Posterior) -> PyTree:
    def one(number: jax.Array) -> PyTree:
        words = (jnp.uint32(part) for part in (0, 0, 1, number, _UPDATED))
        return stratified(posterior.sample_one, jax.random.key(0), NoiseIndex(*words))

    return jax.vmap(one)(jnp.arange(_UPDATED))


@compiled
def _log_likelihoods(function: Callable[[PyTree], Any], draws: PyTree) -> jax.Array:
    return jax.lax.map(lambda theta: jnp.sum(labels.call(function, theta)), draws, batch_size=1024)


def _mean_of(law: Distribution) -> jax.Array:
    """NumPyro has no formula for some, and gives NaN for a Categorical. Draws serve for those."""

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


def _is_distribution(node: Any) -> bool:
    return isinstance(node, Distribution)


def _warn_of_chains(draws: PyTree) -> None:
    [shape, *others] = {leaf.shape[:2] for leaf in jax.tree.leaves(draws)}
    if (
        not others
        and len(shape) == 2
        and 2 <= shape[0] <= 64
        and shape[1] >= max(100, 8 * shape[0])
    ):
        warnings.warn(
            f"These look like {shape[0]} chains of {shape[1]:,} draws. If they are, write "
            f"bx.Posterior(draws, chains=True). If they are {shape[0]} draws, write chains=False.",
            stacklevel=3,
        )


def _checked(draws: PyTree) -> PyTree:
    parts = jax.tree.leaves(draws, _is_distribution)
    if any(map(_is_distribution, parts)):
        if not all(map(_is_distribution, parts)):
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
            name += printable(f"[{leaf.keys()[place[-1]]!r}]") if labels.is_labelled(leaf) else ""
            raise ValueError(f"{name} has a NaN or infinity in draw {row}. Check the sampler.")
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The draws have unequal lengths: {found}. Put draws on the first axis.")
    if not any(lengths.values()):
        raise ValueError("The posterior is empty. Give at least one draw.")
    return draws
