"""Independent batches of the jackknifed nested estimator, and the intervals they give."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
from scipy.special import stdtrit

from brojax import trees
from brojax.posterior import Posterior
from brojax.results import Estimate
from brojax.risks import Risk, RiskLike, WorstCase, as_risk, has_term, is_linear
from brojax.simulation import faults, jackknife, scenarios
from brojax.simulation.devices import Devices, as_mesh
from brojax.simulation.estimators import Differences, Pathwise, as_estimator
from brojax.simulation.jackknife import GROUPS, GROWTH, Contrasts, Design, Layout, Measurement
from brojax.simulation.program import Simulator
from brojax.trees import Node, PyTree, static

_DEFAULT_BUDGET = 2_000_000


class Study(Node):
    """Decisions on a leading axis, to be scored under common random numbers."""

    key: jax.Array
    estimator: Pathwise
    decisions: PyTree
    posterior: Posterior
    risk: Risk
    design: Design = static()
    batches: int = static()
    gradient: bool = static()

    @property
    def pilots(self) -> int:
        """A first batch chooses the split between scenarios and runs, where there is a choice."""
        return int(self.design.levels > 1)


def score(
    key: jax.Array,
    simulate: Simulator,
    decisions: list[PyTree],
    posterior: Any,
    risk: RiskLike,
    budget: int | None,
    shared_noise: bool | None = None,
    devices: Devices = None,
    gradient: bool = False,
) -> tuple[list[Estimate], list[Estimate]]:
    """Each decision's risk, or its gradient, and its difference from the decision before."""
    key, estimator = trees.as_key(key), as_estimator(simulate)
    if isinstance(estimator, Differences) and not gradient:
        estimator = Pathwise(estimator.simulate)
    posterior, risk = Posterior(posterior), as_risk(risk)
    decisions = [trees.as_decision(x) for x in decisions]
    if len({str(jax.tree.map(jnp.shape, x)) for x in decisions}) > 1:
        raise ValueError("Decisions to be compared must have the same shape.")
    x, dimension = decisions[0], trees.size(decisions[0])
    traits = estimator._traits(key, x, scenarios.first_theta(posterior))
    per_run = estimator._simulations(dimension) + (not traits.forward) if gradient else 1
    per_run *= len(decisions)
    if budget is None:
        every_draw = 36 * GROUPS * (posterior.size or 0) if has_term(risk, WorstCase) else 0
        budget = max(_DEFAULT_BUDGET, every_draw) * per_run
    runs = trees.as_count(budget, "budget", 128 * per_run) // per_run

    batches = min(max(runs // 2048, 8), 32)
    each = runs // (batches + 1)
    census = jackknife.takes_census(posterior, risk, each // 64, each // GROUPS)
    inner = GROUPS * (1 if is_linear(risk) else min(max(round(each**0.5 / 40), 1), 4))
    levels = (
        1 if census or is_linear(risk) else 1 + int(math.log(max(each / inner / 12, 1), GROWTH))
    )
    count = 2 * (each // (2 * inner * GROWTH ** (levels - 1)))
    if census:
        count = posterior.size or 1
        inner = GROUPS * (each // (GROUPS * count))
    count, inner = (count if census else _round_down(count)), GROUPS * _round_down(inner // GROUPS)
    shared = jackknife.noise_is_shared(shared_noise, risk)
    design = Design.of((count, inner, levels), census, shared, traits, dimension, as_mesh(devices))

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *decisions)
    study = Study(key, estimator, stacked, posterior, risk, design, batches, gradient)
    estimates, differences, finite, levels_used = _run(study)
    if not trees.is_traced(finite) and not finite.all():
        number, index = (int(i) for i in jnp.argwhere(~finite)[0])
        sample = _draw(study, number, decisions[index], levels_used[number])
        raise faults.explain(design.grid, sample, gradient)
    used = (batches + study.pilots) * design.grid.capacity * inner * per_run
    risks = [Estimate(value, low, high, used) for value, low, high in estimates]
    return risks, [Estimate(value, low, high, used) for value, low, high in differences]


def _round_down(count: int) -> int:
    """Keep five leading bits, so that the count splits evenly into tiles."""
    return count >> (spare := max(count.bit_length() - 5, 0)) << spare


def _draw(study: Study, number: Any, x: PyTree, level: Any) -> Any:
    key, depth = jax.random.fold_in(study.key, number), GROWTH ** (study.design.levels - 1 - level)
    return jackknife.draw(study.design, study.estimator, study.posterior, key, x, level, depth)


@jax.jit
def _run(study: Study) -> tuple[Any, ...]:
    design = study.design

    def batch(level: jax.Array, number: jax.Array) -> tuple[jax.Array, Any]:
        def one(x: PyTree) -> Measurement:
            sample = _draw(study, number, x, level)
            return jackknife.measure(design, sample, study.risk, level, study.gradient)

        found = jax.lax.map(one, study.decisions)
        best = _best_level(study, Layout(*found.layout.mean(0)), level)
        return jnp.where(number == 0, best, level), (found, level)

    numbers = jnp.arange(study.batches + study.pilots)
    _, (found, levels) = jax.lax.scan(batch, jnp.int32(design.levels // 2), numbers)
    finite = jnp.isfinite(found.contrasts).reshape(*found.layout.shape[:2], -1).all(-1)
    contrasts, layout = found.contrasts[study.pilots :], found.layout[study.pilots :]
    like = jax.tree.map(lambda leaf: leaf[0], study.decisions)
    critical = stdtrit(study.batches - 1, 0.975)

    def interval(stack: jax.Array, layouts: jax.Array) -> tuple[PyTree, ...]:
        own, typical = Contrasts(*stack.swapaxes(0, 1)), Layout(*layouts.mean(0))
        biases = own.inner_bias.mean(0), own.outer_bias.mean(0)
        bias = jnp.hypot(*jackknife.remaining_bias(*biases, typical, study.gradient))
        value = jnp.where(finite.all(), own.estimate.mean(0), jnp.nan)
        error = jnp.hypot(own.estimate.std(0, ddof=1) / study.batches**0.5, bias)
        reach = float(critical) * error + 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        ends = value, value - reach.astype(value.dtype), value + reach.astype(value.dtype)
        return tuple(map(trees.unraveler(like), ends)) if study.gradient else ends

    # The decisions, and then the changes from each to the next.
    stacks = jnp.concatenate([contrasts, jnp.diff(contrasts, axis=1)], 1)
    ends = jax.vmap(interval, 1)(stacks, jnp.concatenate([layout, layout[:, 1:]], 1))
    rows = [jax.tree.map(operator.itemgetter(row), ends) for row in range(stacks.shape[1])]
    return rows[: finite.shape[1]], rows[finite.shape[1] :], finite, levels


def _best_level(study: Study, pilot: Layout, level: jax.Array) -> jax.Array:
    """The split of a batch with the least squared error, for normal values like the pilot's."""
    design = study.design
    more = float(GROWTH) ** (jnp.arange(design.levels) - level)  # Scenarios; runs fall to match.
    between = jnp.maximum(pilot.between, pilot.reordering / 100)
    reordering, support = pilot.reordering * more, pilot.support * more
    common = pilot.common * more if design.grid.shared_noise else 0
    variance = ((between + reordering) / support + common) / study.batches
    ratio = jnp.where(reordering > 0, reordering / between, 0)
    inner = 4 * between * (jackknife.jackknifed(ratio, 0.5) - 1) ** 2
    outer = (between + reordering) / support**4
    return jnp.argmin(variance + inner + outer).astype("int32")
