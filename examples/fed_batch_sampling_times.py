"""How should I feed my reactor, and when should I take the three samples that I can afford?"""

import flowsheets
import procdoe as doe

model = flowsheets.reactor_model(
    ["A + B -> P", "P -> Q"],
    inputs=[doe.Input("A0", 0.5, 2, "mol/l"), doe.Control("F", 0, 0.1, "l/h", pieces=3)],
    parameters=[
        doe.Parameter("k1", 0.9, unit="l/(mol h)"),
        doe.Parameter("k2", 0.25, unit="1/h"),
        doe.Parameter("V0", 1, unit="l", fixed=True),
        doe.Parameter("B_feed", 8, unit="mol/l", fixed=True),
    ],
    outputs=[doe.Output("P", sigma=0.02, unit="mol/l")],
    kind="fed-batch",
    times=doe.SamplingTimes(3, 0, 6, spacing=0.5),
    time_unit="h",
)
problem = doe.Problem(model, constraints=[doe.Constraint("B", upper=1.0)])  # B must not pile up.

if __name__ == "__main__":
    result = doe.optimize(problem, runs=3)
    print(result, result.design.to_frame().round(3), sep="\n")
