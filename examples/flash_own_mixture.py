"""Which flash experiments pin down the NRTL parameters of my mixture? Needs the properties extra."""

import flowsheets
import procdoe as doe

model = flowsheets.mixture_model(["ethanol", "water"], estimate=["a", "b"], pressures=(0.3, 3.0))
problem = doe.Problem(model, constraints=[doe.Constraint("T", upper=110)])  # The bath's limit.

if __name__ == "__main__":
    result = doe.optimize(problem, runs=10)
    print(result, result.design.to_frame(), *result.notes, sep="\n")
