"""Where should I measure a ternary mixture, and where would Wilson's equation fail me?

Needs the properties extra.
"""

import flowsheets
import procdoe as doe

nrtl, wilson = (
    flowsheets.mixture_model(["acetone", "methanol", "water"], activity=activity)
    for activity in ("nrtl", "wilson")
)
problem = doe.Problem(nrtl, rivals={"wilson": wilson})

if __name__ == "__main__":
    precise = doe.optimize(problem, runs=6)
    print(precise.design.to_frame(), precise.standard_errors, sep="\n")
    telling = doe.optimize(doe.Problem(nrtl, "T", rivals={"wilson": wilson}))
    print(telling, telling.design.to_frame().round(3), sep="\n")
