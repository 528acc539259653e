"""Random problems that are hard to search: narrow features, and controls with many local optima."""

import casadi as ca
import numpy as np

import procdoe as doe

WIDTH = 1e-3  # Of a range. Narrower features are beyond what the search must find.
PROFILES = {
    "gauss": lambda u: np.exp(-(u**2) / 2),
    "lorentz": lambda u: 1 / (1 + u**2),
    "front": lambda u: np.tanh(u) / 2,
}


class Feature:
    """A peak or a front on a sloping background: at a place, along a curve in two inputs, or a spot."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kind = ("place", "curve", "spot")[seed % 3]
        self.profile = PROFILES[rng.choice(list(PROFILES)[: 2 if self.kind == "spot" else 3])]
        self.width = WIDTH * rng.uniform(1, 3)
        self.bend, self.second = rng.uniform(-0.25, 0.25), rng.uniform(0.1, 0.9)
        self.values = {"a": 1, "b": 1, "h": rng.uniform(0.5, 2), "c": rng.uniform(0.3, 0.7), "w": 1}
        self.names = ["x"] if self.kind == "place" else ["x", "z"]
        if self.kind == "curve":
            self.values["s"] = self.bend

    def outputs(self, x, p):
        z = x.get("z", 0)
        width = self.width * p["w"]
        feature = self.profile((x["x"] - p["c"] - p.get("s", 0) * z**2) / width)
        if self.kind == "spot":
            feature = feature * self.profile((z - self.second) / self.width)
        return {"y": p["a"] + p["b"] * (x["x"] + z) + p["h"] * feature}

    def problem(self):
        return doe.ExplicitModel(
            self.outputs,
            [doe.Input(name, 0, 1) for name in self.names],
            [doe.Parameter(*item) for item in self.values.items()],
            [doe.Output("y", 1)],
        )

    def rows(self, points):
        x = dict(zip(self.names, points.T, strict=True))
        stepped = (self.values | {name: value + 1e-20j} for name, value in self.values.items())
        return np.transpose([self.outputs(x, p)["y"].imag for p in stepped]) * 1e20

    def true_bound(self, design):
        """By the equivalence theorem, on a grid that follows the feature."""
        near = self.width * np.linspace(-8, 8, 321)
        z = np.append(np.linspace(0, 1, 101), (self.second + near)[: 321 * (self.kind == "spot")])
        crest = self.values["c"] + self.values.get("s", 0) * z[:, None] ** 2
        x = np.hstack([crest + near, np.tile(np.linspace(0, 1, 101), (len(z), 1))])
        grid = np.column_stack([x.ravel(), np.repeat(z, x.shape[1])])[:, : len(self.names)]
        own = self.rows(design.points) * np.sqrt(design.weights)[:, None]
        whitened = self.rows(grid) @ np.linalg.inv(np.linalg.qr(own, mode="r"))
        return own.shape[1] / (whitened**2).sum(axis=1).max()


def random_controls(seed):
    """A → B → C with a feed and a temperature of 4 to 40 pieces each, or a heater with a lagging sensor."""
    rng = np.random.default_rng(seed)
    pieces = int(rng.integers(4, 41))
    if seed % 2:
        values = {"a": 0.6, "b": 2, "c": 1}
        inputs = [doe.Control("u", 0, 1, pieces=pieces)]

        def rates(s, x, p):
            return {"A": p["c"] * x["u"] - p["a"] * s["A"], "B": p["b"] * (s["A"] - s["B"])}

    else:
        values = {"k1": 0.5, "E1": 5000, "k2": 0.2, "E2": 7000}
        inputs = [doe.Control("F", 0, 1, pieces=pieces), doe.Control("T", 320, 380, pieces=pieces)]

        def rates(s, x, p):
            k1, k2 = (p[f"k{i}"] * ca.exp(-p[f"E{i}"] * (1 / x["T"] - 1 / 350)) for i in "12")
            return {"A": x["F"] - k1 * s["A"], "B": k1 * s["A"] - k2 * s["B"]}

    return doe.DynamicModel(
        rates,
        inputs,
        [doe.Parameter(name, value * rng.uniform(0.6, 1.6)) for name, value in values.items()],
        [doe.Output("B", 0.02)],
        states=[doe.State("A", 1), doe.State("B", 0)],
        times=np.linspace(0, 10, int(rng.integers(4, 12)))[1:],
    )
