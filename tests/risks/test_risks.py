"""Risk measures against hand-worked cases and their textbook definitions."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import brojax as bx
from brojax.risks import as_risk

LOSSES = np.random.default_rng(0).normal(size=37)


def entropic(losses):
    return jax.nn.logsumexp(losses) - jnp.log(losses.size)


def cvar(losses, alpha):
    """Rockafellar and Uryasev's minimum, which one of the losses attains."""
    return min(t + np.maximum(losses - t, 0).mean() / (1 - alpha) for t in losses)


DEFINITIONS = [
    (bx.Mean(), np.mean),
    (bx.MeanVariance(0.3), lambda v: v.mean() + 0.3 * v.var(ddof=1)),
    (bx.VaR(0.8), lambda v: np.quantile(v, 0.8, method="inverted_cdf")),
    (bx.CVaR(0.8), lambda v: cvar(v, 0.8)),
    (bx.CVaR(0), np.mean),
    (bx.WorstCase(), np.max),
    (0.5 * bx.Mean() + bx.CVaR(0.9) * 0.5, lambda v: (v.mean() + cvar(v, 0.9)) / 2),
    (np.float32(2) * sum([bx.Mean(), bx.WorstCase()]), lambda v: 2 * (v.mean() + v.max())),
]
FUNCTIONS = [
    (as_risk(entropic), lambda v: scipy.special.logsumexp(v, b=1 / v.size)),
    (jnp.std + bx.Mean(), lambda v: v.std() + v.mean()),
]


@pytest.mark.parametrize(
    ("risk", "losses", "answer"),
    [
        (bx.CVaR(0.75), [0, 1, 2, 3, 4], 3.8),
        (bx.VaR(0.55), list(range(1, 101)), 55),
        (bx.CVaR(0.99), [1, 2, 3], 3),
        (bx.VaR(0.5), [1, 1, 1, 5], 1),
        (bx.CVaR(0.5), [1, 1, 1, 5], 3),
        (bx.VaR(0), [2, 1, 3], 1),
        (bx.MeanVariance(1), [7], 7),
        (bx.VaR(0.5), [1, 2, np.inf], 2),
        (bx.CVaR(0.5), [-np.inf, 1, 2, np.inf], np.inf),
    ],
)
def test_small_inputs(risk, losses, answer):
    assert jax.jit(risk.__call__)(np.array(losses)) == pytest.approx(answer, rel=1e-6)


@pytest.mark.parametrize(("risk", "definition"), DEFINITIONS + FUNCTIONS)
def test_values_and_weights_follow_the_definition(risk, definition):
    with jax.enable_x64():
        value, weights = jax.jit(jax.value_and_grad(risk))(LOSSES)
    steps = 1e-6 * np.eye(LOSSES.size)
    slopes = [(definition(LOSSES + step) - definition(LOSSES - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(value, definition(LOSSES), rtol=1e-12)
    np.testing.assert_allclose(weights, slopes, atol=1e-8)


@pytest.mark.parametrize(("risk", "definition"), DEFINITIONS)
def test_unused_entries_are_ignored(risk, definition):
    used = np.arange(LOSSES.size) % 3 > 0
    value = jax.jit(risk.__call__)(np.where(used, LOSSES, np.nan), used)
    assert value == pytest.approx(definition(LOSSES[used]), abs=1e-6)


@pytest.mark.parametrize("risk", [bx.VaR(0.25), *(risk for risk, _ in DEFINITIONS + FUNCTIONS)])
def test_nan_is_never_hidden(risk):
    value, weights = jax.jit(jax.value_and_grad(risk))(np.array([1, 2, np.nan, 4]))
    assert np.isnan(value) and np.isnan(weights).all()


@pytest.mark.parametrize("x64", [False, True])
def test_var_has_the_right_rank_at_every_traced_percent(x64):
    with jax.enable_x64(x64):
        ranks = jax.jit(jax.vmap(lambda alpha: bx.VaR(alpha)(jnp.arange(1, 101))))
        np.testing.assert_array_equal(ranks(np.arange(1, 100) / 100), np.arange(1, 100))


def test_a_float32_alpha_keeps_its_rank_in_float64():
    with jax.enable_x64():
        assert jax.jit(bx.VaR(np.float32(0.55)).__call__)(np.arange(1, 101)) == 55


@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "float64"])
def test_ranks_follow_sign_and_size_in_every_precision(dtype):
    ordered = np.array([-np.inf, -1e30, -2, -1e-30, -0.0, 0, 1e-30, 3], jnp.dtype(dtype))
    with jax.enable_x64():
        ranks = jax.jit(jax.vmap(lambda alpha: bx.VaR(alpha)(ordered[[3, 7, 0, 5, 2, 6, 4, 1]])))
        np.testing.assert_array_equal(ranks((np.arange(8) + 0.5) / 8), ordered)


def test_tied_losses_share_the_weight():
    weights = jax.jit(jax.grad(bx.CVaR(0.5)))(np.array([1.0, 1, 1, 5]))
    np.testing.assert_allclose(weights, [1 / 6, 1 / 6, 1 / 6, 1 / 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "value"), [(bx.VaR, 95.0), (bx.CVaR, 95.0), (bx.MeanVariance, -1)]
)
def test_a_bad_traced_parameter_gives_nan(kind, value):
    risk, weights = jax.jit(jax.value_and_grad(lambda v, a: kind(a)(v)))(LOSSES, value)
    assert np.isnan(risk) and np.isnan(weights).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bx.CVaR(95), r"write 0\.95 for 95%.*got 95"),
        (lambda: bx.VaR(1.0), "WorstCase"),
        (lambda: bx.VaR(-0.1), "alpha must be"),
        (lambda: bx.CVaR(np.nan), "alpha must be"),
        (lambda: bx.CVaR("0.9"), "alpha must be"),
        (lambda: bx.MeanVariance(-1), "zero or more"),
        (lambda: np.inf * bx.Mean(), "finite"),
        (lambda: bx.Mean()([]), "non-empty vector"),
        (lambda: bx.Mean()(np.ones((2, 3))), "jax.vmap"),
        (lambda: bx.CVaR(np.array([0.5, 0.9]))(LOSSES), "batch of risks"),
        (lambda: as_risk(jnp.sort)(LOSSES), "one number"),
        (lambda: as_risk(bx.CVaR), r"CVaR\(0\.9\)"),
        (lambda: as_risk("cvar"), r"CVaR\(0\.9\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


class Midrange(bx.Risk):
    def reduce(self, losses, where):
        return (bx.WorstCase().reduce(losses, where) - bx.WorstCase().reduce(-losses, where)) / 2


class ReleasedMidrange(bx.Risk):
    def _measure(self, losses, where):
        highest, lowest = bx.VaR(0.99), bx.VaR(0.0)
        return (highest._measure(losses, where) + lowest._measure(losses, where)) / 2


class Doubled(bx.CVaR):
    def reduce(self, losses, where):
        return 2 * super().reduce(losses, where)


class ReleasedDoubled(bx.CVaR):
    def _measure(self, losses, where):
        return 2 * super()._measure(losses, where)


@pytest.mark.parametrize(
    ("risk", "answer"),
    [(Midrange(), 4), (ReleasedMidrange(), 4), (Doubled(0.5), 9), (ReleasedDoubled(0.5), 9)],
    ids=lambda value: type(value).__name__,
)
def test_a_subclass_may_define_reduce_or_its_released_name(risk, answer):
    @jax.jit
    def alone_blended_and_wrapped(risk, losses, where):
        return [each(losses, where) for each in (risk, risk + bx.Mean(), bx.Outcomes(risk))]

    losses = np.array([1.0, 2, 99, 2, 7])
    found = alone_blended_and_wrapped(risk, losses, losses < 99)
    np.testing.assert_allclose(found, [answer, answer + 3, answer])


def test_the_released_module_has_every_class_that_it_had():
    names = "CVaR FunctionRisk Mean MeanVariance Outcomes Regret VaR WeightedSum WorstCase"
    module = importlib.import_module("brojax.risks")
    assert all(issubclass(getattr(module, name), module.Risk) for name in names.split())


def test_risks_print_as_they_are_written():
    assert repr(0.5 * bx.Mean() + 0.5 * bx.CVaR(0.9)) == "0.5 * Mean() + 0.5 * CVaR(0.9)"
    assert repr(as_risk(entropic)) == "entropic"
