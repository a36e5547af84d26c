"""`from_receipts`: from a log of transactions to a row for each household, period and store."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mktbayes as mb

COLUMNS = {"unit": "who", "alternative": "shop", "time": "day", "amount": "paid"}
LINES = [
    ("ann", "A", "2023-12-25", 10.0),
    ("ann", "A", "2023-12-31", 5.0),
    ("ann", "A", "2023-12-31", -3.0),
    ("ann", "B", "2024-01-08", 7.0),
    ("bob", "B", "2024-01-01", 4.0),
]


def log(*extra):
    return pd.DataFrame([*LINES, *extra], columns=list(COLUMNS.values()))


def grid(receipts, **options):
    return mb.tobit.from_receipts(receipts, **COLUMNS | options)


def test_a_small_log_gives_the_grid_worked_by_hand():
    found = grid(log())
    assert found.who.tolist() == ["ann"] * 6 + ["bob"] * 2
    assert found.week.dt.strftime("%m-%d")[::2].tolist() == ["12-25", "01-01", "01-08", "01-01"]
    assert found.spend.tolist() == [12, 0, 0, 0, 0, 7, 0, 4]
    assert found.trips.tolist() == [2, 0, 0, 0, 0, 1, 0, 1]
    assert found.spend_lag1.fillna(-1).tolist() == [-1, -1, 12, 0, 0, 0, -1, -1]


@pytest.mark.filterwarnings("ignore::mktbayes.DataWarning")
@given(
    st.lists(
        st.tuples(
            st.integers(0, 3), st.sampled_from("AB"), st.integers(0, 60), st.integers(-5, 20)
        ),
        min_size=1,
    )
)
def test_the_grid_is_that_of_a_plain_loop(lines):
    monday = pd.Timestamp("2024-01-01")
    receipts = pd.DataFrame(lines, columns=list(COLUMNS.values()))
    found = grid(receipts.assign(day=monday + pd.to_timedelta(receipts.day, "D")), lags=[2])

    def spent(*cell):
        return max(0, sum(paid for who, shop, day, paid in lines if (who, day // 7, shop) == cell))

    wanted = []
    for who, weeks in (receipts.day // 7).groupby(receipts.who):
        for week in range(weeks.min(), weeks.max() + 1):
            for shop in sorted(set(receipts.shop)):
                lag = spent(who, week - 2, shop) if week - 2 >= weeks.min() else np.nan
                wanted.append((who, week, spent(who, week, shop), lag))
    found["week"] = (found.week - monday).dt.days // 7
    np.testing.assert_array_equal(found[["who", "week", "spend", "spend_lag2"]], wanted)
    assert (found.visit == (found.spend > 0)).all()


@pytest.mark.parametrize("residue", [4.4e-16, -4.4e-16])
def test_a_line_that_is_only_rounding_error_is_no_visit(residue):
    found, free = (grid(log(("ann", "B", "2024-01-01", paid))) for paid in (residue, 0.0))
    pd.testing.assert_frame_equal(found, free)
    assert found.visit.sum() == 3


def test_refunds_follow_the_stated_rule():
    returned = log(("bob", "A", "2024-01-02", -9.0))
    with pytest.warns(mb.DataWarning, match="Refunds exceed purchases in 1 .* by 9"):
        pd.testing.assert_frame_equal(grid(returned), grid(log()))
    assert grid(returned, refunds="ignore").spend[0] == 15
    with pytest.raises(mb.DataError, match="'paid' is negative in 2 rows"):
        grid(returned, refunds="raise")
    cancelled = log(*[("bob", "A", "2024-01-02", paid) for paid in (0.1, 0.2, -0.3)])
    pd.testing.assert_frame_equal(grid(cancelled), grid(log()))


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d[::-1],
        lambda d: d.assign(day=pd.to_datetime(d.day).dt.date),
        lambda d: d.assign(day=pd.to_datetime(d.day + " 23:30").dt.tz_localize("America/Chicago")),
        lambda d: d.assign(day=d.day + np.where(d.who == "ann", "T23:30-06:00", "T00:30+02:00")),
        lambda d: pl.from_pandas(
            d.assign(day=pd.to_datetime(d.day + " 23:30").dt.tz_localize("EST"))
        ),
        lambda d: d.astype({"shop": pd.CategoricalDtype(["C", "B", "A"])}).set_index("who"),
        lambda d: pl.from_pandas(d).with_columns(pl.col("day").str.to_date()),
    ],
)
def test_the_form_of_the_log_changes_nothing(change):
    pd.testing.assert_frame_equal(grid(change(log())), grid(log()))


def test_periods_can_be_chosen_or_given():
    assert grid(log(), week_starts="Sunday").spend[:4].tolist() == [10, 0, 2, 0]
    assert grid(log(), period="month").month.dt.month.tolist() == [12, 12, 1, 1, 1, 1]
    weeks = pd.to_datetime(log().day).dt.to_period("W")
    for day in (weeks, pd.Series([1, 1, 1, 3, 2])):
        found = grid(log().assign(day=day))
        assert found.spend.tolist() == grid(log()).spend.tolist()
        assert found.day[0] == day[0]


def test_spans_and_stores_can_be_chosen():
    assert len(grid(log(), span="all")) == 12
    assert grid(log(), alternatives=["B"]).spend.tolist() == [0, 0, 7, 4]
    span = pd.DataFrame({"who": ["cat", "ann"], "start": "2024-01-03", "end": "2024-01-10"})
    with pytest.warns(mb.DataWarning, match="outside its unit's span in 4 rows"):
        found = grid(log(), span=span)
    assert found.groupby("who").spend.agg(["size", "sum"]).to_numpy().tolist() == [[4, 7], [4, 0]]


def test_a_store_that_opens_late_is_warned_of():
    lines = [("ann", shop, week, 1.0) for week in range(30) for shop in "AB"[: 1 + (week >= 15)]]
    with pytest.warns(mb.DataWarning, match="'B' has receipts only from 15 to 29"):
        grid(pd.DataFrame(lines, columns=log().columns))


def test_a_gap_in_the_log_is_warned_of():
    with pytest.warns(mb.DataWarning, match="Nobody has a receipt in 2 .* 2024-01-15"):
        grid(log(("bob", "A", "2024-01-29", 1.0)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(day="25/12/2023"), "dayfirst"),
        (lambda d: d.assign(day=[202352] * 3 + [202402, 202401]), "year-week"),
        (lambda d: d.assign(paid="$3.20"), "numbers as text"),
        (lambda d: d.assign(paid=d.paid.mask(d.who == "bob")), "'paid' is missing.*who=bob"),
        (lambda d: d.drop(columns="shop"), "no column 'shop'"),
    ],
)
def test_bad_logs_are_refused(change, message):
    with pytest.raises(mb.DataError, match=message):
        grid(change(log()))
