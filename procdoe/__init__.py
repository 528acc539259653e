"""Model-based design of experiments.

Describe a model by its inputs, parameters and outputs. Then `optimize` finds the experiments that
determine the parameters best, and `fit` estimates them from the results. A `Problem` adds a
criterion, constraints, costs or prior knowledge to a model.

The names in `__all__` are public, as the manual shows them. All modules below this one are private.

Examples
--------
>>> import procdoe as doe
>>> model = doe.ExplicitModel(
...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
...     inputs=[doe.Input("t", 0, 10)],
...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
...     outputs=[doe.Output("y", sigma=0.1)],
... )
>>> doe.optimize(model).design.to_frame().round(3)
      t  weight
0   0.0     0.5
1  10.0     0.5
"""

from procdoe.api.outputs import figures, load_comparison, load_fit, load_result, save
from procdoe.api.predicting import predict
from procdoe.api.studies import check, compare, evaluate, fit, optimize, verify
from procdoe.core.constraints import Constraint
from procdoe.core.design import Design
from procdoe.core.errors import (
    IdentifiabilityError,
    InfeasibleError,
    InputError,
    ModelError,
    ProcdoeError,
)
from procdoe.core.units import parse_unit
from procdoe.core.variables import Input, Output, Parameter, SamplingTimes, Unknown
from procdoe.core.versions import VERSION
from procdoe.criteria.c import CCriterion
from procdoe.criteria.ds import DsCriterion
from procdoe.criteria.i import ICriterion
from procdoe.estimation.comparison import Comparison
from procdoe.estimation.fit import Fit, LackOfFit
from procdoe.estimation.prediction import Prediction
from procdoe.models.blackbox.command import CommandModel
from procdoe.models.blackbox.function import BlackBoxModel
from procdoe.models.dynamic.events import Event
from procdoe.models.dynamic.model import DynamicModel
from procdoe.models.dynamic.states import State
from procdoe.models.explicit import ExplicitModel
from procdoe.models.fmu.model import FmuModel
from procdoe.models.implicit.model import ImplicitModel
from procdoe.models.model import Model
from procdoe.models.pyomo.ipopt.registration import register_ipopt
from procdoe.models.pyomo.model import PyomoModel
from procdoe.models.sbml.model import SbmlModel
from procdoe.models.timed.variables import Control, Dose
from procdoe.planning.diagnosis import Diagnosis
from procdoe.planning.plant.target import Target
from procdoe.planning.result import Result, RivalScore, ScenarioScore, Step
from procdoe.planning.scoring import Score
from procdoe.planning.standing import Margin, Robustness
from procdoe.problem.goals import ExpectedLoss, OperatingOptimum, Predictions
from procdoe.problem.loading import load_problem
from procdoe.problem.petab.loading import load_petab
from procdoe.problem.problem import Problem
from procdoe.problem.rigs import Rig
from procdoe.problem.scenarios import Scenarios

__version__ = VERSION

__all__ = [
    "BlackBoxModel",
    "CCriterion",
    "CommandModel",
    "Comparison",
    "Constraint",
    "Control",
    "Design",
    "Diagnosis",
    "Dose",
    "DsCriterion",
    "DynamicModel",
    "Event",
    "ExpectedLoss",
    "ExplicitModel",
    "Fit",
    "FmuModel",
    "ICriterion",
    "IdentifiabilityError",
    "ImplicitModel",
    "InfeasibleError",
    "Input",
    "InputError",
    "LackOfFit",
    "Margin",
    "Model",
    "ModelError",
    "OperatingOptimum",
    "Output",
    "Parameter",
    "Prediction",
    "Predictions",
    "Problem",
    "ProcdoeError",
    "PyomoModel",
    "Result",
    "Rig",
    "RivalScore",
    "Robustness",
    "SamplingTimes",
    "SbmlModel",
    "ScenarioScore",
    "Scenarios",
    "Score",
    "State",
    "Step",
    "Target",
    "Unknown",
    "check",
    "compare",
    "evaluate",
    "figures",
    "fit",
    "load_comparison",
    "load_fit",
    "load_petab",
    "load_problem",
    "load_result",
    "optimize",
    "parse_unit",
    "predict",
    "register_ipopt",
    "save",
    "verify",
]
