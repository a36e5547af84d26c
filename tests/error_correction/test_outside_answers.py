"""Checks against other samplers' stored posteriors, the benchmark's truth, and real data."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from support.fitting import error_correction, quick

ROOT = Path(__file__).parents[2]
WORKLOADS = runpy.run_path(str(ROOT / "bench" / "workloads.py"))
# What two NUTS samplers gave on the benchmark's data, with 20,000 draws each.
PEERS = pd.read_csv(Path(__file__).with_name("peer_posteriors.csv"), index_col=[0, 1])
TERMS = {"own": "depth", "cross": "victim(depth) + attacker(depth)"}

pytestmark = pytest.mark.filterwarnings("ignore::mktbayes.DataWarning")


def second_level(**options):
    model = error_correction(**TERMS, initial="conditional", **options)
    fit = quick(model, WORKLOADS["error_correction"]()[0], draws=2500, tune=200)
    return fit.summary(list(PEERS.loc["nutpie"].index))


def test_the_second_level_matches_both_peers(each_build):
    """Their prior pulls Pi toward 0, and our default toward -I. A flat one is nearest to theirs."""
    ours = second_level(priors=mb.error_correction.Priors(adjustment_sd=100))
    for name in ("nutpie", "NumPyro"):
        peer = PEERS.loc[name]
        z = (ours["mean"] - peer["mean"]) / np.hypot(ours.mcse, peer.mcse)
        assert len(z) == 20
        assert z.abs().max() < 4
        np.testing.assert_allclose(ours.sd, peer.sd, rtol=0.05)


@pytest.mark.long
def test_the_default_priors_hardly_move_the_second_level():
    ours = second_level()
    assert ((ours["mean"] - PEERS.loc["nutpie"]["mean"]) / ours.sd).abs().max(skipna=False) < 0.1


@pytest.mark.parametrize("initial", ["exact", "conditional"])
def test_intervals_cover_the_true_elasticities(initial):
    data, truth = WORKLOADS["error_correction"]()
    fit = quick(error_correction(**TERMS, initial=initial), data, draws=500, tune=200, chains=4)
    for horizon, table in fit.elasticities(prob=0.9).groupby("horizon"):
        instrument = 1 * (table.instrument == "regular")
        true = truth[horizon][table.market, instrument, table.victim, table.attacker]
        assert 0.85 < ((table.hdi_low < true) & (true < table.hdi_high)).mean() < 0.96


@pytest.mark.long
def test_the_papers_analysis_converges_on_orange_juice(public_data):
    data, prices = pd.read_csv(public_data / "oj.csv.gz"), ["promo", "regular"]
    keys = {"market": "store", "brand": "brand", "time": "week"}
    data = data.assign(**mb.error_correction.regular_price(data, price="price", **keys))
    traits = mb.error_correction.moderators(
        data, sales="units", regular="regular", promo="promo", controls=["feature"], **keys
    )
    model = mb.HierarchicalECM(
        sales="units", instruments=prices, controls=["feature"], exog="week", **keys,
        own="promo_frequency + promo_depth + size",
        cross="gap(price_index) + gap(size) + victim(promo_depth) + attacker(promo_depth) "
        "+ concentration",
    )  # fmt: skip
    data = data[[*keys.values(), "units", *prices, "feature"]].merge(traits, on=["store", "brand"])
    assert quick(model, data, draws=2000, tune=500, chains=4).summary().r_hat.max() < 1.05


@pytest.mark.long
def test_all_eleven_juices_fit(public_data):
    data = pd.read_csv(public_data / "oj.csv.gz")
    model = error_correction(sales="units", instruments="price", market="store", controls="feature")
    table = quick(model, data, draws=10, tune=25, chains=1).elasticities()
    assert len(table) == 2 * 83 * 11**2
    assert table[table.own]["mean"].between(-7, 0).all()
