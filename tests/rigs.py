"""Small rigs whose sensitivities are known in closed form, and helpers for campaigns with them."""

import csv

import numpy as np

import procdoe as doe

A = doe.Parameter("a", 2.0)
B = doe.Parameter("b", 0.5)
C = doe.Parameter("c", 1.5)


def decay(x, p):
    return {"y": p["a"] * np.exp(-p["b"] * x["t"])}


def saturation(x, p):
    return {"y": p["b"] * x["s"] / (p["c"] + x["s"])}


def build_decay(kind=doe.ExplicitModel, function=decay, **noise):
    output = doe.Output("y", **(noise or {"sigma": 0.1}))
    return kind(function, [doe.Input("t", 0, 10)], [A, B], [output])


def build_saturation(kind=doe.ExplicitModel, function=saturation):
    # The parameters come in another order than in the study.
    return kind(function, [doe.Input("s", 0.1, 8)], [C, B], [doe.Output("y", 0.01)])


def build_rigs(first=None, second=None, costs=(10, 25)):
    """Return the rigs "decay" and "saturation", with any further arguments for each."""
    return [
        doe.Rig("decay", **{"model": build_decay(), "cost": costs[0], **(first or {})}),
        doe.Rig("saturation", **{"model": build_saturation(), "cost": costs[1], **(second or {})}),
    ]


def compute_rows(rig, x, a=2.0, b=0.5, c=1.5):
    """Return the derivatives (n, 3) by a, b and c, in units of the noise."""
    if rig == "decay":
        return np.column_stack([np.exp(-b * x), -a * x * np.exp(-b * x), 0 * x]) / 0.1
    return np.column_stack([0 * x, x / (c + x), -b * x / (c + x) ** 2]) / 0.01


def compute_information(result, **values):
    """Return the information matrix of a result's runs, or else of one run by its weights."""
    information = np.zeros((3, 3))
    for name, design in result.designs.items():
        rows = compute_rows(name, design.points[:, 0], **values)
        runs = design.weights * result.shares[name] if design.runs is None else design.runs
        information += rows.T * runs @ rows
    return information


def build_grid(count=201):
    """Return the rows of both rigs on a grid, and a mask of those that belong to the second."""
    first = compute_rows("decay", np.linspace(0, 10, count))
    second = compute_rows("saturation", np.linspace(0.1, 8, count))
    return np.vstack([first, second]), np.arange(2 * count) >= count


def fill_sheet(path, model, rng=None):
    """Type a static model's readings into the CSV run sheet at `path`, with noise if there is an `rng`."""
    with path.open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    names = [title.partition(" [")[0] for title in header]
    for row in rows:
        (readings,) = model.simulate(
            [[float(row[names.index(item.name)]) for item in model.inputs]]
        )
        for item, value in zip(model.outputs, readings, strict=True):
            if "measure" not in names or item.name in row[names.index("measure")].split(", "):
                row[names.index(item.name)] = value + (rng.normal() * item.sigma if rng else 0)
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerows([header, *rows])
