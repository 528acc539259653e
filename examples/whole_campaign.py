"""My first guess is wrong. How many runs until every parameter is known to 15 %?

Each round designs, "runs" the experiments on a simulated laboratory, and fits all results so far.
"""

import numpy as np
import pandas as pd

import procdoe as doe

TRUTH = doe.load_problem("flash-methanol-water").model
GUESS = {"a12": -2.0, "a21": 4.0, "b12": 900.0, "b21": -1100.0}


def laboratory(points, rng):
    readings = rng.normal(TRUTH.simulate(points), [output.sigma for output in TRUTH.outputs])
    return pd.DataFrame(np.hstack([points, readings]), columns=["x_m", "P", "y_m", "T"])


def designed_runs(model, results):
    design = doe.optimize(model, runs=9, data=results).design
    return np.repeat(design.points, design.runs, axis=0)


def factorial_runs(model, results):
    return np.array([[x, pressure] for x in (0.1, 0.5, 0.9) for pressure in (0.5, 2.75, 5)])


def campaign(next_runs, seed=0, precision=0.15):
    """The number of runs needed, and the last fit."""
    rng, model, results = np.random.default_rng(seed), TRUTH.with_values(GUESS), None
    while True:
        results = pd.concat([results, laboratory(next_runs(model, results), rng)])
        fit = doe.fit(model, results)
        model = model.with_values(fit.values)
        # Against the true values, so that a lucky overestimate cannot end a campaign.
        if all(fit.standard_errors[p.name] < precision * abs(p.value) for p in TRUTH.parameters):
            return len(results), fit


if __name__ == "__main__":
    for plan in (designed_runs, factorial_runs):
        print(plan.__name__, *campaign(plan))
