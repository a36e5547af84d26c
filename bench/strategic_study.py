"""A simulation study of the strategic probit, with errors correlated over space and time.

It prints the bias of alpha, and how often 95% intervals cover the truth, for each kind of
covariance and for the naive probit.

Run: python bench/strategic_study.py [data sets]
"""

import sys
from dataclasses import replace

import pandas as pd
import workloads

import mktbayes as mb

MODEL = mb.StrategicProbit("ad ~ own + shared", player="brand", market="store", time="week")
COVS = {
    "Hessian": "hessian",
    "Robust": "robust",
    "HAC": mb.HAC(coords=["east", "north"], cutoff=25, lags=12),
}
NAIVE = replace(MODEL, rivals="realised")


def replicate(seed):
    data, truth = workloads.correlated_game(seed)
    fit = MODEL.fit(data, starts=1)
    fits = {name: fit.with_cov(cov) for name, cov in COVS.items()}
    fits["Naive probit, HAC"] = NAIVE.fit(data, cov=COVS["HAC"])
    return pd.concat(
        {
            name: pd.DataFrame({"error": own.params - pd.Series(truth), "se": own.bse}).dropna()
            for name, own in fits.items()
        },
        names=["method", "parameter"],
    )


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    runs = pd.concat([replicate(seed) for seed in range(count)])
    runs["covered"] = runs.error.abs() < 1.96 * runs.se
    table = runs.groupby(["method", "parameter"], sort=False).agg(
        bias=("error", "mean"), sd=("error", "std"), se=("se", "mean"), coverage=("covered", "mean")
    )
    print(f"{count} data sets", table.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
