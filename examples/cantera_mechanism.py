"""I have a mechanism in Cantera. At what temperatures and times do I sample to learn two of its rates?

It needs `pip install cantera`. Hydrogen burns in argon, in a closed vessel at constant temperature.
"""

import cantera as ct

import procdoe as doe

REACTIONS = {"branching": "H + O2 <=> O + OH", "propagation": "H2 + OH <=> H + H2O"}


def simulate(x, p, course):
    gas = ct.Solution("h2o2.yaml", transport_model=None)
    gas.TPX = x["T"], ct.one_atm, {"H2": 0.002, "O2": 0.001, "AR": 0.997}
    for name, equation in REACTIONS.items():
        gas.set_multiplier(p[name], gas.reaction_equations().index(equation))
    reactor = ct.IdealGasReactor(gas, energy="off", clone=False)
    network = ct.ReactorNet([reactor])
    water = []
    for time in course.times:
        network.advance(time / 1000)
        water.append(1e6 * reactor.phase["H2O"].X[0])
    return {"H2O": water}


model = doe.BlackBoxModel(
    simulate,
    inputs=[doe.Input("T", 1200, 1600, "K")],
    parameters=[doe.Parameter(name, 1.0, log=True) for name in REACTIONS],  # Factors on the rates.
    outputs=[doe.Output("H2O", sigma=20, unit="ppm")],
    times=doe.SamplingTimes(2, 0.5, 8, spacing=0.5),
    time_unit="ms",
    noise=1e-8,  # About the tolerance of Cantera's integrator.
)
problem = doe.Problem(model)

if __name__ == "__main__":
    print(doe.optimize(problem, runs=4).design.to_frame())
