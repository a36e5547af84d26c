"""Bad tables and arguments are refused by name, and doubtful results are warned of."""

import numpy as np
import pandas as pd
import pytest

import mktbayes as mb
from support.fitting import GAME_KEYS, strategic

PLACE = {"coords": ["east", "north"], "cutoff": 20}
AT = r"in 1 row \(store=1, week=4, brand=1\)"


@pytest.fixture(scope="module")
def data():
    return mb.strategic.simulate(seed=1, stores=12, weeks=30)[0]


def with_value(column, value, row=100):
    return lambda data: data.assign(**{column: data[column].where(data.index != row, value)})


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("ad ~ cost", with_value("ad", 2), f"'ad' is neither 0 nor 1 {AT}"),
        ("ad ~ cost", with_value("cost", np.nan), f"'cost' is missing {AT}"),
        ("ad ~ cost", with_value("brand", 2), "Duplicate keys"),
        ("ad ~ cost", lambda d: d.assign(ad=0), "never varies"),
        ("ad ~ cost", lambda d: d[d.brand == 0], "has one player.* rivals=False"),
        ("ad ~ cost + I(2 * cost)", lambda d: d, "collinear"),
        ("ad ~ gamma", lambda d: d.assign(gamma=d.cost), "name of a parameter"),
        (
            "ad ~ cost + C(store)",
            lambda d: d.assign(ad=d.ad * ~d.store.isin([0, 7])),
            r"'store' separates .* 0 \(always 0\), 7 \(always 0\)",
        ),
        (
            "ad ~ cost + holiday",
            lambda d: d.assign(holiday=d.index == d.ad.idxmax()),
            r"'holiday' separates .* True \(always 1\)",
        ),
        ("ad ~ C(brand)", lambda d: d.assign(ad=d.ad * (d.brand < 2)), "'brand' sep.* non_players"),
        ("ad ~ price + cost", lambda d: d.assign(ad=d.cost > 0.3), "separation.* by cost in"),
        (
            "ad ~ east + cost + price",
            lambda d: d.assign(ad=d.cost + 5 * d.price > 6),
            "separation.* by .*cost, price in",
        ),
        (
            "ad ~ cost + cut",
            lambda d: d.assign(cut=d.ad * d.cost.clip(0)),
            "separation.* by cut in",
        ),
    ],
)
def test_bad_data_are_refused_by_name(data, formula, change, message):
    with pytest.raises(mb.DataError, match=message):
        strategic(formula).fit(change(data))


def test_an_outlier_is_no_separation(data):
    fit = strategic("ad ~ cost").fit(
        data.assign(cost=data.cost.mask(data.index == data.ad.idxmax(), -1e4))
    )
    assert fit.converged
    assert fit.tvalues["cost"] < -5


@pytest.mark.parametrize(
    ("cov", "change", "message"),
    [
        (PLACE, with_value("east", np.nan), f"'east', which the HAC needs, is missing .*{AT}"),
        (PLACE, with_value("east", 3), f"'east' varies within a store and week {AT}"),
        (PLACE, lambda d: d.drop(columns="north"), "no column 'north'"),
        (
            PLACE | {"metric": "haversine"},
            lambda d: d.eval("east = east + 50"),
            "beyond 90 .* swapped",
        ),
        ({"site": "brand"}, lambda d: d, "'brand' varies within"),
        ({"lags": 2}, lambda d: d.assign(week=202301 + d.week % 15 + d.week // 15 * 100), "codes"),
        ({"distances": np.zeros((3, 3)), "cutoff": 1}, lambda d: d, "has 12 labels"),
        (
            {"distances": pd.DataFrame(np.zeros((3, 3))), "cutoff": 1},
            lambda d: d,
            "lacks .*store=3",
        ),
    ],
)
def test_bad_places_are_refused_by_name(data, cov, change, message):
    with pytest.raises(mb.DataError, match=message):
        strategic(missing="drop").fit(change(data), cov=mb.HAC(**cov))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: strategic(rivals="realized"), "rivals must be"),
        (lambda d: strategic(nodes=1), "nodes must be at least 2"),
        (lambda d: strategic(market="brand"), "different columns"),
        (lambda d: strategic().fit(d, cov="HAC"), "cov must be"),
        (lambda d: strategic().fit(d, starts={"alfa": 1}), "Did you mean 'alpha'"),
        (lambda d: strategic().fit(d, starts={"alpha": 2}), "start of alpha"),
        (lambda d: strategic().fit(d, starts=0), "starts must be at least 1"),
        (lambda d: strategic(time=None).fit(d), "or give time="),
        (lambda d: mb.HAC(coords=["east", "north"]), "cutoff"),
        (lambda d: mb.HAC(lags=4, kernel="uniform"), "distances alone"),
        (lambda d: mb.HAC(coords=d[["east", "north"]].to_numpy(), cutoff=1), "must name columns"),
    ],
)
def test_bad_arguments_are_refused(data, attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(data)


def test_the_rest_of_a_dropped_rows_game_is_dropped_too(data):
    with pytest.warns(mb.DataWarning, match="Dropped 3 .* 2 where a rival's row was dropped"):
        fit = strategic().fit(with_value("cost", np.nan)(data), missing="drop")
    assert fit.n_dropped == 3
    assert fit.params.equals(strategic().fit(data.drop([99, 100, 101])).params)


def test_a_covariance_that_needed_repair_is_named(data):
    fit = strategic().fit(data)
    with pytest.warns(mb.CovarianceWarning, match="not positive semi-definite.* repaired"):
        repaired = fit.with_cov(mb.HAC(coords=["east", "north"], cutoff=35, kernel="uniform"))
    assert (repaired.cov_repaired, fit.cov_repaired) == (True, False)
    assert "repaired" in str(repaired.summary())
    assert np.linalg.eigvalsh(repaired.cov_params()).min() > -1e-12
    with pytest.warns(mb.CovarianceWarning, match="about 1.0 independent groups"):
        fit.with_cov(mb.HAC(coords=["east", "north"], cutoff=1e6))


def test_too_few_or_weak_instruments_are_named(data):
    def fit(instruments):
        rule = mb.strategic.LinearRule(
            "log(sales) ~ ad + price", instruments=instruments, **GAME_KEYS
        )
        return rule.fit(data)

    with pytest.raises(mb.DataError, match="cannot identify ad, price: 1 of them"):
        fit("cost")
    with pytest.warns(mb.IdentificationWarning, match="instruments are weak"):
        fit("ad + east")
    first = mb.strategic.LinearRule("price ~ ad + cost", **GAME_KEYS).fit(data, cov="hessian")
    assert fit("ad + cost").first_stage_f == pytest.approx(first.tvalues["cost"] ** 2)


def test_the_errors_of_the_clusters_own_fixed_effects_are_named(data):
    with pytest.warns(mb.CovarianceWarning, match=r"C\(store\)\[T.1\].* more are under a fifth"):
        strategic("ad ~ cost + C(store)").fit(data, cov=mb.HAC(site="store"), starts=1)


def test_a_mean_inside_a_formula_is_refused_for_new_rows(data):
    fit = strategic("ad ~ I(cost - cost.mean())").fit(data, starts=1)
    with pytest.raises(mb.DataError, match=r"mean\(\) in .* center\(\)"):
        fit.predict(data[:3])
