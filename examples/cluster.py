"""Can several machines share my slow model's evaluations?

Needs the `cluster` extra. For a real cluster, pass its scheduler's address as `workers`.
"""

import time

from distributed import Client, LocalCluster

import procdoe as doe


def slow_rate(x, p):
    time.sleep(0.02)
    return {"rate": p["vmax"] * x["s"] / (p["km"] * (1 + x["inhibitor"] / p["ki"]) + x["s"])}


model = doe.BlackBoxModel(
    slow_rate,
    inputs=[doe.Input("s", 0, 10, "mM"), doe.Input("inhibitor", 0, 5, "mM")],
    parameters=[doe.Parameter("vmax", 2.0), doe.Parameter("km", 1.5), doe.Parameter("ki", 0.8)],
    outputs=[doe.Output("rate", sigma=0.1)],
)
problem = doe.Problem(model)

if __name__ == "__main__":
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        result = doe.optimize(problem, budget=40, workers=client)
    print(result.design.to_frame())
