"""Which runs of a still, a tie-line cell and a calorimeter say most about a column's duty?

The column dries 1-butanol. It runs at the least duty that leaves 1 mol% of water in the bottoms.
Needs the properties extra.
"""

import flowsheets
import procdoe as doe

mixture = flowsheets.Mixture(["1-butanol", "water"], estimate=["a", "b"], values={"alpha12": 0.2})
rigs = [
    doe.Rig("still", flowsheets.mixture_model(mixture, sigma_x=0.002), cost=300),
    doe.Rig("cell", flowsheets.tie_line_model(mixture, temperatures=(20, 80)), cost=100),
    doe.Rig("calorimeter", flowsheets.excess_enthalpy_model(mixture, temperatures=50), cost=150),
]
column = flowsheets.column_plant(
    mixture,
    feed={"1-butanol": 0.7},
    feed_flow=100,
    stages=4,
    feed_stage=2,
    reflux=(0.05, 3),
    distillate=0.42,
)
best = doe.OperatingOptimum(
    column, minimize="duty", constraints=[doe.Constraint("bottom_water", upper=0.01)]
)
problem = doe.Problem(rigs, doe.Predictions(column, at=best, tolerances={"duty": 20}))

if __name__ == "__main__":
    result = doe.optimize(problem, total_cost=2000)
    for name, design in result.designs.items():
        print(name, design.to_frame(), sep="\n")
    duty = result.targets["duty"]
    print(f"The duty of {duty.value:.0f} kW will be known to ± {duty.after:.1f} kW.")
