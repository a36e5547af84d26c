"""The supply models' priors.

They are not scaled to the data, because the marginal likelihood p(x) depends heavily on them.
"""

from dataclasses import dataclass, fields

from mktbayes._utils.arguments import check_between, check_prior
from mktbayes.priors import InverseWishart

DIFFUSE = InverseWishart(scale=0.0005, extra_df=0)


@dataclass(frozen=True, kw_only=True)
class PricingPriors:
    """Priors of `MonopolyPricing`. The defaults are those of Otter, Gilbride and Allenby.

    Parameters
    ----------
    coef_sd
        The standard deviation of the zero-mean normal prior on the intercept, the elasticity, each
        control's coefficient and any log cost.
    variance_shape, variance_scale
        The shape and scale of the inverse gamma prior on each variance.
    """

    coef_sd: float = 10.0
    variance_shape: float = 3.0
    variance_scale: float = 0.2

    def __post_init__(self) -> None:
        for entry in fields(self):
            check_between(entry.name, getattr(self, entry.name), 0)


@dataclass(frozen=True, kw_only=True)
class CobbDouglasPriors:
    """Priors of `CobbDouglas`. Every normal is centred on zero.

    Parameters
    ----------
    intercept_sd, shadow_price_sd, log_error_sd
        The standard deviations of the normal priors on the log intercept (or its mean), on each log
        shadow price (or the log multiplier), and on the log of the output error's sd.
    exponent_sd
        That of the normal prior on each exponent, before the model's constraints truncate it.
    spread_scale
        The scale of the half-normal prior on the standard deviation of the units' log intercepts.
    allocation_cov
        The prior on the allocation errors' covariance matrix.
    """

    intercept_sd: float = 10.0
    shadow_price_sd: float = 10.0
    log_error_sd: float = 5.0
    exponent_sd: float = 1.0
    spread_scale: float = 1.0
    allocation_cov: InverseWishart = DIFFUSE

    def __post_init__(self) -> None:
        for entry in fields(self)[:-1]:
            check_between(entry.name, getattr(self, entry.name), 0)
        check_prior("allocation_cov", self.allocation_cov, InverseWishart)
