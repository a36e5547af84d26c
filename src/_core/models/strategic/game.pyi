from mktbayes._utils.types import Floats

def fill_equilibria(
    index: Floats,
    alpha: Floats,
    probabilities: Floats,
    jacobians: Floats | None = None,
    hessians: Floats | None = None,
) -> None: ...
def fill_mean_probabilities(
    index: Floats,
    alpha: Floats,
    gamma: Floats,
    nodes: Floats,
    weights: Floats,
    probabilities: Floats,
) -> None: ...
def fill_likelihoods(
    index: Floats,
    signs: Floats,
    alpha: float,
    gamma: float,
    nodes: Floats,
    log_weights: Floats,
    pairwise: bool,
    values: Floats,
    scores: Floats,
    hessians: Floats | None = None,
) -> None: ...
