"""Whether rivals advertise together or take turns: a probit game, and the rules around it."""

from mktbayes.strategic._data.states import state_variables
from mktbayes.strategic._estimation.linear_rule import LinearFit, LinearRule
from mktbayes.strategic._fit import StrategicFit
from mktbayes.strategic._model import StrategicProbit
from mktbayes.strategic._postestimation.dynamics import Dynamics
from mktbayes.strategic._postestimation.side_by_side import side_by_side
from mktbayes.strategic._simulate import simulate

__all__ = [
    "Dynamics",
    "LinearFit",
    "LinearRule",
    "StrategicFit",
    "StrategicProbit",
    "side_by_side",
    "simulate",
    "state_variables",
]
