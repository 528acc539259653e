"""At which concentrations should I measure an enzyme's rate, and how often?"""

import procdoe as doe

model = doe.ExplicitModel(
    lambda x, p: {"rate": p["vmax"] * x["s"] / (p["km"] + x["s"])},
    inputs=[doe.Input("s", 0, 10, unit="mM", resolution=0.05)],
    parameters=[doe.Parameter("vmax", 2.0, unit="mM/min"), doe.Parameter("km", 1.5, unit="mM")],
    outputs=[doe.Output("rate", sigma=0.1, unit="mM/min")],
)
problem = doe.Problem(model)

if __name__ == "__main__":
    result = doe.optimize(problem, runs=8)
    print(result.design.to_frame())
    print("Standard errors:", result.standard_errors)
    print(
        "Eight even steps instead:", doe.evaluate(problem, {"s": [1.25 * n for n in range(1, 9)]})
    )
