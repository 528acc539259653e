"""How should I feed my reactor, and when should I take the three samples that I can afford?"""

import procdoe as doe


def rates(s, x, p):
    first, second = p["k1"] * s["A"] * s["B"], p["k2"] * s["P"]
    return {"A": -first, "B": x["feed"] - first, "P": first - second}


model = doe.DynamicModel(
    rates,
    inputs=[doe.Input("A0", 0.5, 2, "mol/l"), doe.Control("feed", 0, 0.8, "mol/(l h)", pieces=3)],
    parameters=[doe.Parameter("k1", 0.9, unit="l/(mol h)"), doe.Parameter("k2", 0.25, unit="1/h")],
    outputs=[doe.Output("P", sigma=0.02, unit="mol/l")],
    states=[doe.State("A", initial="A0"), doe.State("B", 0), doe.State("P", 0)],
    times=doe.SamplingTimes(3, 0, 6, spacing=0.5),
    time_unit="h",
)
problem = doe.Problem(model, constraints=[doe.Constraint("B", upper=1.0)])  # B must not pile up.

if __name__ == "__main__":
    result = doe.optimize(problem, runs=3)
    print(result)
    print(result.design.to_frame().round(3))
