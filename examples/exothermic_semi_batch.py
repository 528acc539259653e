"""Which feed rates and jacket temperatures give the kinetics, without the reactor passing 60 °C?"""

import flowsheets
import procdoe as doe

model = flowsheets.reactor_model(
    ["A + B -> P"],
    inputs=[doe.Input("Tj", 10, 55, "°C"), doe.Control("F", 0, 20, "ml/min", pieces=3)],
    parameters=[
        doe.Parameter("k1", 0.05, unit="l/(mol min)"),
        doe.Parameter("E1", 60, unit="kJ/mol"),
        doe.Parameter("dH1", -90, unit="kJ/mol"),
        doe.Parameter("rho_cp", 3.5, unit="kJ/(l K)", fixed=True),
        doe.Parameter("UA", 4, unit="W/K", fixed=True),
        doe.Parameter("V0", 1, unit="l", fixed=True),
        doe.Parameter("A0", 2, unit="mol/l", fixed=True),
        doe.Parameter("B_feed", 6, unit="mol/l", fixed=True),
        doe.Parameter("T0", 30, unit="°C", fixed=True),
        doe.Parameter("T_feed", 25, unit="°C", fixed=True),
    ],
    outputs=[doe.Output("P", sigma=0.02, unit="mol/l"), doe.Output("T", sigma=0.3, unit="°C")],
    kind="fed-batch",
    times=[10, 20, 30, 40, 50, 60],
    time_unit="min",
    reference_temperature=40,
)
# The prior says how well the values are known, so the plan keeps a margin to the limit.
prior = {"k1": 0.01, "E1": 5, "dH1": 5}
problem = doe.Problem(model, constraints=[doe.Constraint("T", upper=60)], prior=prior)

if __name__ == "__main__":
    result = doe.optimize(problem, runs=2)
    print(result.design.to_frame().round(1))
    limit = result.limits[0]
    print(
        f"The temperature peaks at {limit.predicted:.1f} °C, against a limit of {limit.bound:g} °C."
    )
