"""Does a model in pyomo.dae give the same sensitivities as the built-in yeast?"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import procdoe as doe

SAMPLES = range(2, 21, 2)


def yeast_in_pyomo():
    m = pyo.ConcreteModel()
    # The substrate changes fastest at the start, so the elements are shortest there.
    m.t = ContinuousSet(initialize=[0, 0.1, 0.25, *np.arange(0.5, 8, 0.5), *range(8, 21)])
    m.theta = pyo.Param([1, 2, 3, 4], initialize=0.5, mutable=True)
    m.u1 = pyo.Var(range(5), bounds=(0.05, 0.2), initialize=0.1)
    m.u2 = pyo.Var(range(5), bounds=(5, 35), initialize=20)
    m.y1 = pyo.Var(m.t, bounds=(0, None), initialize=5)
    m.y2 = pyo.Var(m.t, bounds=(0, None), initialize=5)
    m.dy1, m.dy2 = DerivativeVar(m.y1), DerivativeVar(m.y2)
    m.y2[0].fix(0.1)

    def piece(t):
        return max(int(np.ceil(t / 4)) - 1, 0)  # Radau points end their element.

    def growth(t):
        return m.theta[1] * m.y2[t] / (m.theta[2] + m.y2[t])

    @m.Constraint(m.t)
    def biomass(m, t):
        return m.dy1[t] == (growth(t) - m.u1[piece(t)] - m.theta[4]) * m.y1[t]

    @m.Constraint(m.t)
    def substrate(m, t):
        return m.dy2[t] == -growth(t) * m.y1[t] / m.theta[3] + m.u1[piece(t)] * (
            m.u2[piece(t)] - m.y2[t]
        )

    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=len(m.t) - 1, ncp=4)
    return doe.PyomoModel(
        m,
        inputs=[(doe.Input("y1_0", 1, 10), m.y1[0]), m.u1, m.u2],
        parameters=[m.theta],
        outputs=[
            (doe.Output(f"{y.name}@{t}", sigma=1), y[t]) for y in (m.y1, m.y2) for t in SAMPLES
        ],
    )


if __name__ == "__main__":
    point = [[10, 0.2, 0.05, 0.05, 0.05, 0.05, 35, 35, 35, 35, 5]]
    ours, built_in = (
        yeast_in_pyomo().jacobian(point),
        doe.load_problem("yeast").model.jacobian(point),
    )
    print(f"Largest relative difference: {abs(ours - built_in).max() / abs(built_in).max():.1e}")
