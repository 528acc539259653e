"""I have measured bubble points. What is PC-SAFT's binary parameter kij, and how well is it known?

It needs `pip install feos`, and a table with the columns t (K), x1, p (bar) and y1 for 2-propanol (1)
and isooctane: `python examples/pcsaft_kij.py TABLE`. The pure substances' parameters are those of
Esper and others (doi 10.1021/acs.iecr.3c02255).
"""

import sys
from pathlib import Path

import feos
from si_units import BAR, KELVIN

import procdoe as doe

SITES = [{"na": 1, "nb": 1, "kappa_ab": 0.03508, "epsilon_k_ab": 1898.4667}]
PROPANOL = {"m": 3.95902, "sigma": 2.93004, "epsilon_k": 198.97045, "association_sites": SITES}
ISOOCTANE = {"m": 3.13984, "sigma": 4.08786, "epsilon_k": 249.78239}


def bubble_point(x, p):
    records = [
        feos.PureRecord(feos.Identifier(name="2-propanol"), 60.058, **PROPANOL),
        feos.PureRecord(feos.Identifier(name="isooctane"), 114.141, **ISOOCTANE),
    ]
    eos = feos.EquationOfState.pcsaft(feos.Parameters.new_binary(records, k_ij=p["kij"]))
    vapour = feos.PhaseEquilibrium.bubble_point(eos, x["t"] * KELVIN, x["x1"]).vapor
    return {"p": vapour.pressure() / BAR, "y1": vapour.molefracs[0]}


model = doe.BlackBoxModel(
    bubble_point,
    inputs=[doe.Input("t", 315, 345, "K"), doe.Input("x1", 0, 1)],
    parameters=[doe.Parameter("kij", 0.0, scale=0.05, lower=-0.1, upper=0.1)],
    outputs=[doe.Output("p", unit="bar"), doe.Output("y1")],  # The fit estimates their sigmas.
    noise=1e-9,
)
problem = doe.Problem(model)

if __name__ == "__main__":
    usual = Path(__file__).parents[2] / "shared" / "data" / "propanol-isooctane.tsv"
    table = sys.argv[1] if sys.argv[1:] else usual
    # "stated" is plain weighted least squares. "checked" adds the noise that the data call for.
    for noise in ("stated", "checked"):
        print(f"With noise={noise!r}:", doe.fit(model, table, noise=noise).to_frame(), sep="\n")
