"""Which flash experiments pin down the NRTL parameters of my own mixture?"""

import math

import flowsheets
import procdoe as doe

# Two points of a vapour-pressure curve are enough for a start: ln P° = a + b/T.
# Put in your own component. This one boils at 351.4 K, and has 7.9 kPa at 298.15 K.
b = math.log(101_325 / 7_900) / (1 / 351.4 - 1 / 298.15)
solvent = flowsheets.Component(
    "solvent",
    flowsheets.VapourPressure(a=math.log(101_325) - b / 351.4, b=b),
    liquid_heat_capacity=112,
)

model = flowsheets.flash_model(
    solvent,
    flowsheets.WATER,
    a12=-0.8,
    a21=3.5,
    b12=250,
    b21=-590,
    pressures=(0.3, 3.0),
    sigma_y=0.005,
)
problem = doe.Problem(model, constraints=[doe.Constraint("T", upper=110)])  # The bath's limit.

if __name__ == "__main__":
    result = doe.optimize(problem, runs=10)
    print(result)
    print(result.design.to_frame().assign(T=model.simulate(result.design.points)[:, 1]))
