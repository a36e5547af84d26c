"""How long after bank branching was deregulated did house prices respond, and how much?

Data: Favara and Imbs, "Credit Supply and the Price of Housing", from the moderndid package. It has
1,048 US counties from 1994 to 2005. The dose is the number of restrictions on interstate branching
that a state had lifted, from 0 to 4.

The panel has no instrument, so the dose is taken for exogenous. The counties of one state share
their dose and their housing market, so they share shocks in the model too.

Run: python examples/favara_imbs.py [folder for the plots]
"""

import sys
from dataclasses import replace
from pathlib import Path

import moderndid

import mktbayes as mb


def load():
    data = moderndid.load_favara_imbs().to_pandas()
    data = data.assign(price_growth=100 * data.Dl_hpi, dose=data.inter_bra)
    # A moderator is a fixed trait, measured before any county was treated.
    first = data[data.year == 1994].set_index("county").price_growth
    return data[data.year > 1994].assign(growth_1994=lambda rows: rows.county.map(first))


def main():
    data = load()
    model = mb.ChangepointSEM(
        "price_growth ~ C(year)",
        treatment="dose",
        unit="county",
        time="year",
        moderators="growth_1994",
        group="state_n",
        missing="drop",
    )
    fit = model.fit(data, seed=1)
    print(fit.fixed_effects().round(3).to_string())
    print(fit.summary(["effect", "response_time"]).round(3).to_string())
    print(fit.moderator_table().to_string())
    print("Shares of the treated county-years in each stage:", fit.stage_shares.round(2).tolist())

    effect = fit.predict().query("effect != 0").groupby("year").effect.mean()
    print("Points of growth added in the treated counties:", effect.round(2).to_string(), sep="\n")
    table = fit.summary()
    print(
        f"Highest R-hat {table.r_hat.max():.3f}, fewest effective draws {table.ess_bulk.min():.0f}"
    )
    if sys.argv[1:]:
        common = replace(model, delay=5).fit(data, seed=1)
        labels = ("each county's own delay", "five years for all")
        axes = fit.plot_event_study(split=True, other=common, labels=labels)
        axes[0].figure.savefig(Path(sys.argv[1], "favara_imbs_event_study.png"))
        fit.plot_delays().figure.savefig(Path(sys.argv[1], "favara_imbs_delays.png"))


if __name__ == "__main__":
    main()
