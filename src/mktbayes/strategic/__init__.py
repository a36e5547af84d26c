"""Whether rivals advertise together or take turns: a probit game, and the rules around it."""

from mktbayes.strategic._dynamics import Dynamics
from mktbayes.strategic._fit import StrategicFit
from mktbayes.strategic._linear import LinearFit, LinearRule
from mktbayes.strategic._model import StrategicProbit
from mktbayes.strategic._side_by_side import side_by_side
from mktbayes.strategic._simulate import simulate
from mktbayes.strategic._states import state_variables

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
