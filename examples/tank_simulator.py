"""Stands in for an outside program: it reads input.json and writes output.json.

Any language will do. See outside_simulator.py for the study that calls it.
"""

import json
import math

with open("input.json", encoding="utf-8") as file:
    request = json.load(file)
x, p = request["inputs"], request["parameters"]

rate_constant = p["k"] * math.exp(-p["E"] * (1 / x["T"] - 1 / 350))
conversion = 1 - 1 / (1 + rate_constant * x["tau"] / 3) ** 3  # Three tanks in series.

with open("output.json", "w", encoding="utf-8") as file:
    json.dump({"outputs": {"conversion": conversion}}, file)
