"""What the pictures show, read back from their artists."""

import io
import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import brojax as bx
from brojax import plots
from brojax.analysis.worth import Information
from tests import quadratic

plt.switch_backend("Agg")

AWKWARD = r"_costs $\nope{ and $5"  # Invalid as a formula, and hidden from legends by default.


@pytest.fixture(autouse=True)
def draw_every_figure():
    """Faults in text and layout arise only when a figure is drawn."""
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
    finally:
        plt.close("all")


def result_of(path, status=bx.Status.CONVERGED, steps=None):
    x = jax.tree.map(lambda leaf: leaf[-1], path)
    zero = jax.tree.map(np.zeros_like, x)
    steps = len(jax.tree.leaves(path)[0]) - 1 if steps is None else steps
    return bx.Result(x, zero, zero, np.inf, status, 12_345, steps, path, False)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def title_of(ax):
    return ax.get_title().replace("\n", " ")


def estimate(value):
    return bx.Estimate(value, value - 0.1, value + 0.2, 1000)


def markers(ax, shape):
    drawn = [line.get_xydata() for line in ax.lines if line.get_marker() == shape]
    return np.concatenate(drawn)


def priced(key, x, theta):
    return x * theta


def test_path_follows_a_solve(key):
    result = bx.minimize(
        key, quadratic.simulate, 2.0, quadratic.posterior(), bx.CVaR(0.75), budget=20_000
    )
    _, given = plt.subplots()
    assert plots.path(result, given) is given
    steps, iterates = given.lines[0].get_data()
    np.testing.assert_array_equal(iterates, result.path)
    np.testing.assert_array_equal(steps, np.arange(result.steps + 1))
    np.testing.assert_allclose(markers(given, "o"), [[result.steps, result.x]])
    assert str(result.status) in given.get_title()


def test_path_names_the_coordinates_that_moved_most():
    ax = plots.path(result_of(np.outer(1 - 0.9 ** np.arange(60), np.arange(12.0)), steps=236))
    assert legend_of(ax) == [f"x[{index}]" for index in range(4, 12)]
    assert ax.lines[0].get_xdata()[1] == 4  # The path was thinned.


def test_path_from_under_jit_drops_the_repeats():
    ax = plots.path(result_of(np.array([5.0, 3, 2, 2, 2, 2, 2]), jnp.int32(1), steps=2))
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[0, 5], [1, 3], [2, 2]])


def test_path_refuses_a_batch():
    with pytest.raises(ValueError, match="batch of results"):
        plots.path(result_of(np.ones((2, 5)), np.zeros(2, int)))


def test_path_keeps_labels_as_text():
    line = np.linspace(0, 1, 5)
    assert plots.path(result_of({AWKWARD: line})).get_ylabel() == AWKWARD
    assert legend_of(plots.path(result_of({AWKWARD: line, "b": -line}))) == [AWKWARD, "b"]


def test_risk_curve_and_its_band_hold_the_exact_risk(key):
    xs, ax = np.linspace(1.2, 0.1, 12), None
    for alpha in (0.5, 0.9):
        ax = plots.risk_curve(
            key, quadratic.simulate, xs, quadratic.posterior(), bx.CVaR(alpha), ax
        )
        places, values = ax.lines[-1].get_data()
        np.testing.assert_allclose(places, xs[::-1], rtol=1e-6)
        band = ax.collections[-1].get_paths()[0].vertices
        reach = np.array([np.ptp(band[band[:, 0] == place, 1]) / 2 for place in places])
        assert (np.abs(values - quadratic.cvar(places, alpha)) < 2 * reach).all()
        assert (reach < 0.3).all()
    assert legend_of(ax) == ["CVaR(0.5)", "CVaR(0.9)"]


@pytest.mark.parametrize(
    ("values", "finding"),
    [
        ([3, 1, 2], "is least at x = 1"),
        ([3, 1, 1.2], "is least somewhere from x = 1 to 2"),
        ([1.1, 1, 1.2], "is too close to tell apart at every x"),
    ],
)
def test_risk_curve_places_the_least_no_closer_than_its_band(key, monkeypatch, values, finding):
    monkeypatch.setattr(bx, "evaluate", lambda key, cost, x, *_, **__: estimate(values[int(x)]))
    ax = plots.risk_curve(key, priced, [0.0, 1.0, 2.0], [1.0], bx.Mean())
    assert title_of(ax) == f"Of these, Mean() {finding}"


def test_risk_curve_finds_the_coordinate_that_varies(key):
    def cost(key, x, theta):
        return x[AWKWARD] * theta + x["fixed"]

    def curve(xs):
        return plots.risk_curve(key, cost, xs, [2.0], bx.Mean(), budget=2000)

    ax = curve({AWKWARD: np.array([1.0, 2.0, 4.0]), "fixed": 10.0})
    assert ax.get_xlabel() == AWKWARD
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 12], [2, 14], [4, 18]])
    ax = curve([{AWKWARD: 3.0, "fixed": 0.0}, {AWKWARD: 1.0, "fixed": 1.0}])
    assert ax.get_xlabel() == "position in xs"
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 6], [1, 3]])


@pytest.mark.parametrize("xs", [1.0, [1.0], {"a": np.ones(2), "b": np.ones(3)}])
def test_risk_curve_refuses_what_is_not_a_row_of_decisions(key, xs):
    with pytest.raises(ValueError, match="xs needs"):
        plots.risk_curve(key, priced, xs, [1.0], bx.Mean())


def test_spread_marks_the_exact_var_and_cvar(key):
    decisions = {AWKWARD: 0.3, "bold": 0.75}
    ax = plots.spread(key, quadratic.simulate, decisions, quadratic.posterior(), 0.75)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(decisions)
    assert legend_of(ax) == ["VaR(0.75)", "CVaR(0.75)"]
    assert title_of(ax).startswith("They average from about") and "bold" not in title_of(ax)
    xs = np.array(list(decisions.values()))
    error = 1.5 * np.sqrt(quadratic.variance(xs) / 4096)  # Bounds that of either mark.
    for shape, exact in (("o", quadratic.var), ("D", quadratic.cvar)):
        levels, rows = markers(ax, shape).T
        np.testing.assert_array_equal(rows, [0, 1])
        np.testing.assert_array_less(np.abs(levels - exact(xs, 0.75)), 4 * error)


@pytest.fixture
def normal():
    return np.random.default_rng(0).normal(size=1000)


def test_spread_cuts_off_a_long_tail_and_says_so(key, normal):
    draws = np.where(np.arange(1000) < 50, 1e6, normal)
    ax = plots.spread(key, priced, {"exposed": 1.0, "none": 0.0}, draws, budget=4096)
    assert ax.get_xlim()[1] < 100
    np.testing.assert_allclose(markers(ax, ">"), [[ax.get_xlim()[1], 0]])
    assert ["off the scale" in note.get_text() for note in ax.texts] == [True, False]


def test_spread_shows_a_known_cost(key):
    ax = plots.spread(key, priced, {"only": 3.0}, np.full(1000, 2.0), budget=4096)
    np.testing.assert_allclose(markers(ax, "o"), [[6, 0]], rtol=1e-6)
    assert ax.get_xlim()[0] < 6 < ax.get_xlim()[1]


def test_spread_needs_no_width_for_differences(key, normal):
    plain, wrapped = (
        markers(plots.spread(key, simulate, {"a": 2.0}, normal, budget=4096), "D")
        for simulate in (priced, bx.Differences(priced))
    )
    np.testing.assert_array_equal(plain, wrapped)


def test_spread_names_the_theta_behind_a_nan(key, normal):
    with pytest.raises(bx.SimulationError) as caught:
        plots.spread(key, lambda _, x, theta: x * jnp.log(theta), {"a": 1.0}, normal, budget=4096)
    assert caught.value.theta < 0


@pytest.mark.parametrize(
    ("decisions", "options", "cause"),
    [
        ([1.0], {}, "map labels"),
        ({}, {}, "map labels"),
        ({"a": 1.0}, {"alpha": 95}, "0.95"),
        ({"a": 1.0}, {"budget": 10}, "budget"),
    ],
)
def test_spread_refuses_bad_input(key, decisions, options, cause):
    with pytest.raises(ValueError, match=cause):
        plots.spread(key, priced, decisions, [1.0], **options)


def comparison_of(labels, means, tails):
    means, tails = tuple(map(estimate, means)), tuple(map(estimate, tails))
    return bx.Comparison(labels, (), means, tails, (), (), bx.CVaR(0.9))


@pytest.mark.parametrize(
    ("mean", "tail", "title"),
    [
        (2, -3, "b costs 2 on average, and saves 3 in the tail"),
        (0.2, -3, "b makes no clear difference on average, and saves 3 in the tail"),
        (2, -0.2, "b costs 2 on average, and makes no clear difference in the tail"),
        (0.2, -0.2, "b and a are too close to tell apart"),
    ],
)
def test_tradeoff_states_only_clear_differences(mean, tail, title):
    assert title_of(plots.tradeoff(comparison_of(("a", "b"), (0, mean), (0, tail)))) == title


def test_a_saving_is_stated_only_if_its_interval_is_above_zero():
    def inputs(total, **savings):
        savings = {name: estimate(value) for name, value in savings.items()}
        return title_of(plots.input_worth(Information(0.0, estimate(total), savings)))

    def data(saving):
        return title_of(plots.data_worth([5], estimate(np.array([saving])), estimate(2.0)))

    assert inputs(3.0, a=0.05, b=2.0) == "Knowing b would save about 2.0"
    assert inputs(3.0, a=0.05, b=0.02) == "Knowing all inputs would save about 3.0"
    assert inputs(0.08, a=0.05) == "No input shows a clear saving"
    assert "would save about 50%" in data(1.0) and "no clear saving" in data(0.05)


def test_tradeoff_places_each_decision_with_its_intervals():
    labels, means, tails = ("plug-in", "Mean()", AWKWARD), (-1.0, -5.0, -3.0), (9.0, 4.0, 1.0)
    ax = plots.tradeoff(comparison_of(labels, means, tails))
    assert legend_of(ax) == list(labels) and "CVaR(0.9)" in ax.get_ylabel()
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[-5, 4], [-3, 1]])
    for bars, mean, tail in zip(ax.containers, means, tails, strict=True):
        across, up = itertools.chain(*(part.get_segments() for part in bars.lines[2]))
        np.testing.assert_allclose(across, [[mean - 0.1, tail], [mean + 0.2, tail]])
        np.testing.assert_allclose(up, [[mean, tail - 0.1], [mean, tail + 0.2]])


def test_given_axes_need_no_pyplot_figure():
    figure = plt.Figure()
    ax = figure.subplots()
    assert plots.tradeoff(comparison_of(("a", "b"), (0.0, 1.0), (1.0, 0.0)), ax) is ax
    figure.savefig(io.BytesIO(), format="svg")
    assert not plt.get_fignums()
