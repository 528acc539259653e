"""My simulator is a separate, slow program. Can I get a design from 25 Jacobians?

`procdoe design examples/outside_simulator.py --budget 25 --out DIR` also keeps a journal, so that
an interrupted study resumes.
"""

import sys
from pathlib import Path

import procdoe as doe

model = doe.CommandModel(
    [sys.executable, Path(__file__).with_name("tank_simulator.py")],
    inputs=[doe.Input("T", 320, 380, "K"), doe.Input("tau", 1, 30, "min")],
    parameters=[doe.Parameter("k", 0.2, unit="1/min"), doe.Parameter("E", 6000, unit="K")],
    outputs=[doe.Output("conversion", sigma=0.01)],
    noise=1e-10,  # The relative error of the program's results.
    timeout=60,
)
problem = doe.Problem(model)

if __name__ == "__main__":
    result = doe.optimize(problem, budget=25)
    print(result.design.to_frame())
    print(
        f"{result.evaluations} Jacobians from {result.model_calls} runs of the program.",
        *result.notes,
        sep="\n",
    )
