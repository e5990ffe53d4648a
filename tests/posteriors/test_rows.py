"""Weights follow their draws, and any part of a sample is accepted."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import brojax as bx

MU = np.random.default_rng(0).normal(size=(4, 50))
DATA = xarray.Dataset({"mu": (("chain", "draw"), MU)}, {"chain": range(4), "draw": range(50)})
SHUFFLE = np.random.default_rng(1).permutation(200)
STACKED = DATA.stack(sample=("chain", "draw")).isel(sample=SHUFFLE)
FRAME = DATA.to_dataframe().reset_index().iloc[SHUFFLE]
NAMED = pd.Series([10.0, 50.0, 100.0], ["slump", "usual", "boom"])


def tilt(values):
    return np.exp(values / 4)


PAIRS = {
    "frame, array": (FRAME, tilt(FRAME["mu"].to_numpy())),
    "frame, series": (FRAME, tilt(FRAME["mu"]).sort_values()),
    "frame, series in the first order": (FRAME, tilt(FRAME["mu"]).sort_index()),
    "frame, ArviZ": (FRAME, tilt(DATA["mu"])),
    "indexed frame": (DATA.to_dataframe(), tilt(DATA["mu"].T.to_series())),
    "no chains": (FRAME[["mu"]], tilt(FRAME["mu"]).sort_values()),
    "ArviZ, transposed": (DATA, tilt(DATA["mu"].T)),
    "ArviZ, array": (DATA, tilt(MU)),
    "ArviZ, transposed array": (DATA, tilt(MU.T)),
    "transposed ArviZ, array": (DATA.transpose("draw", "chain"), tilt(MU.T)),
    "transposed ArviZ, array by chain": (DATA.transpose("draw", "chain"), tilt(MU)),
    "ArviZ, stacked": (DATA, tilt(STACKED["mu"])),
    "stacked, array": (STACKED, tilt(STACKED["mu"].values)),
    "thinned": (STACKED.isel(sample=slice(77)), tilt(STACKED["mu"][:77][::-1])),
    "resampled": (STACKED.isel(sample=[0, 0, 1]), tilt(STACKED["mu"][[0, 0, 1]])),
    "one chain": (DATA.sel(chain=2), tilt(DATA["mu"].sel(chain=2))),
    "names": (NAMED, tilt(NAMED)[::-1]),
    "a dict": ({"mu": NAMED}, tilt(NAMED)[::-1].to_dict()),
    "no names": (NAMED, pd.Series(tilt(NAMED.to_numpy()))),
    "sorted weights": (MU[0], pd.Series(tilt(MU[0])).sort_values()),
}


@pytest.mark.filterwarnings("ignore:Few draws")
@pytest.mark.parametrize("name", PAIRS)
def test_each_weight_stays_with_its_draw(name):
    draws, weights = PAIRS[name]
    posterior = bx.Posterior(draws, weights=weights)
    values = posterior.draws["mu"] if name not in ("names", "no names", "sorted weights") else None
    right = tilt(np.asarray(posterior.draws if values is None else values, float))
    np.testing.assert_allclose(posterior.weights, right / right.sum(), rtol=1e-4)


def test_other_names_are_refused():
    with pytest.raises(ValueError, match="differ in 'Boom', 'boom'"):
        bx.Posterior(NAMED, weights=NAMED.rename({"boom": "Boom"}))


def test_only_a_full_grid_has_chains():
    thinned = bx.Posterior(STACKED.isel(sample=slice(77)))
    assert (thinned.size, thinned.chains, bx.Posterior(FRAME[:77]).chains) == (77, None, None)
    for source in (STACKED, FRAME, DATA.transpose("draw", "chain")):
        whole = bx.Posterior(source)
        assert whole.chains == 4
        np.testing.assert_allclose(whole.draws["mu"], MU.ravel(), rtol=1e-6)


def test_series_of_draws_are_matched_by_row():
    draws = bx.Posterior({"a": NAMED, "b": NAMED[::-1]}).draws
    assert draws["a"].tolist() == draws["b"].tolist()


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (dist.Poisson(2.7), 3),
        (dist.Categorical(np.array([0.2, 0.8])), 1),
        (dist.Bernoulli(0.3), 0),
        (dist.Gamma(5.0, 2.0), 2.5),
        (dist.FoldedDistribution(dist.Normal()), pytest.approx((2 / np.pi) ** 0.5, rel=1e-3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_mean_of_a_distribution_has_the_type_of_its_draws(key, law, mean):
    [found] = bx.Posterior(law).mean().draws
    assert found == mean and found.dtype == law.sample(key).dtype


def test_a_distribution_with_no_mean_says_so():
    with pytest.raises(ValueError, match="Cauchy has no mean"):
        bx.Posterior(dist.Cauchy()).mean()
