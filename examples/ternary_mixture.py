"""Where should I measure a ternary mixture, and how much better is that than even steps?

Needs the properties extra.
"""

import flowsheets
import procdoe as doe

model = flowsheets.mixture_model(["acetone", "methanol", "water"], activity="uniquac")
problem = doe.Problem(model)

if __name__ == "__main__":
    result = doe.optimize(problem, runs=6)
    print(result.design.to_frame(), result.standard_errors, *result.notes, sep="\n")
    binaries = [[0.3, 0.7], [0.7, 0.3], [0.3, 0], [0.7, 0], [0, 0.3], [0, 0.7]]
    print("Two runs on each binary:", doe.evaluate(problem, [[*x, 1.01325] for x in binaries]))
