"""The rigs and plants of a mixture, which share its binary parameters.

| File | Job |
| --- | --- |
| `mixture.py`, `binaries.py`, `first_values.py` | The components, their parameters, and where those start |
| `vapour.py` | Fugacities and enthalpies |
| `liquids.py`, `stability.py` | The equations of one or two liquids, and the test that chooses |
| `stages.py` | The equations of vapour–liquid equilibrium |
| `still.py`, `liquid_rigs.py`, `plants.py` | The public models |
| `substitution.py` | Rough solutions of flashes and columns, for Newton's method to start from |
| `diagrams.py`, `parameter_table.py` | What a fit is shown as |
"""
