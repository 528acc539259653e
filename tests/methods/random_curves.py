"""Random curves and surfaces over wide ranges, and their best designs by brute force.

The derivatives are complex steps, and the weights come from the multiplicative algorithm, or for E from
linear programs.
"""

import numpy as np
from scipy.optimize import linprog

import procdoe as doe

# Each is a function of an input over its own scale, and of a shape parameter.
SHAPES = {
    "saturation": lambda s, n: s / (1 + s),
    "hill": lambda s, n: s**n / (1 + s**n),
    "decay": lambda s, n: np.exp(-s),
    "stretched": lambda s, n: np.exp(-(s ** (n / 2))),
    "hump": lambda s, n: s / (1 + s + s**2 / (10 * n)),
    "thinning": lambda s, n: (1 + s**2) ** (-n / 6),
    "compartment": lambda s, n: np.exp(-s) - np.exp(-8 * n * s),
    "logarithm": lambda s, n: np.log(1 + s),
}
SHAPED = ("hill", "stretched", "hump", "thinning", "compartment")
CRITERIA = ("D", "A", "E", "I", "Ds:k0", "c:k0")


class Curve:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.size = size = 1 + (rng.random() < 0.35)
        self.shapes, self.criterion = rng.choice(list(SHAPES), size), str(rng.choice(CRITERIA))
        decades, unit = rng.uniform(1.5, 9, size), 10 ** rng.uniform(-6, 6)
        self.lowest = 10 ** rng.uniform(-8, 4, size)
        self.upper = self.lowest * 10**decades
        # Complex steps have no power of 0, so only some ranges start there.
        self.lower = self.lowest * [
            name in SHAPED[:2] or rng.random() < 0.6 for name in self.shapes
        ]
        scales = self.lowest * 10 ** (decades * rng.uniform(0.15, 0.85, size))
        self.values = {"height": unit * rng.uniform(1, 5)} | {
            f"k{i}": k for i, k in enumerate(scales)
        }
        self.values |= {f"n{i}": rng.uniform(1, 3) for i in range(size) if self.shapes[i] in SHAPED}
        self.values |= {"offset": unit * rng.uniform(0.5, 2)} if rng.random() < 0.5 else {}
        self.sigma = 0.01 * unit

    def outputs(self, x, p):
        y = p["height"]
        for i, name in enumerate(self.shapes):
            y = y * (SHAPES[name](x[f"x{i}"] / p[f"k{i}"], p.get(f"n{i}")) + 0.3 * i)
        return {"y": y + p.get("offset", 0)}

    def problem(self, kind=doe.ExplicitModel):
        model = kind(
            self.outputs,
            [
                doe.Input(f"x{i}", *ends)
                for i, ends in enumerate(zip(self.lower, self.upper, strict=True))
            ],
            [doe.Parameter(*item) for item in self.values.items()],
            [doe.Output("y", self.sigma)],
        )
        return doe.Problem(
            model, doe.ICriterion(self.grid(7)) if self.criterion == "I" else self.criterion
        )

    def grid(self, count):
        axes = [
            np.append(low, np.geomspace(first, last, count))
            for low, first, last in zip(
                self.lower, np.where(self.lower, 1, 0.01) * self.lowest, self.upper, strict=True
            )
        ]
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, self.size)

    def rows(self, points):
        x = {f"x{i}": column for i, column in enumerate(points.T)}
        stepped = (
            self.values | {name: value * (1 + 1e-20j)} for name, value in self.values.items()
        )
        return np.transpose([self.outputs(x, p)["y"].imag for p in stepped]) * 1e20 / self.sigma

    def efficiency(self, design):
        """Against the best design found on a fine grid, so never lower than the true one."""
        rows = self.rows(np.vstack([design.points, self.grid(1500 if self.size == 1 else 90)]))
        whitening = np.linalg.inv(np.linalg.qr(rows / np.sqrt(len(rows)), mode="r"))
        rows, size = rows @ whitening, len(self.values)
        targets = {
            "Ds:k0": np.eye(size)[:, [1]],
            "c:k0": np.eye(size)[:, [1]],
            "I": self.rows(self.grid(7)).T,
        }
        targets = whitening.T @ targets.get(self.criterion, np.eye(size))

        own = _judged(self.criterion, rows[: len(design.points)], design.weights, targets)[0]
        search = _by_cutting_planes if self.criterion == "E" else _by_multiplying
        return np.exp(own - search(self.criterion, rows, targets))


def _judged(criterion, rows, weights, targets):
    """The log information, and the directions and the roots of the covariance's eigenvalues."""
    information = (rows.T * weights) @ rows + 1e-10 * np.eye(rows.shape[1])
    inverse_root = np.linalg.inv(np.linalg.cholesky(information))
    vectors, roots, _ = np.linalg.svd(inverse_root @ targets, full_matrices=False)
    losses = {"D": 2 * np.log(roots).mean(), "E": 2 * np.log(roots[0])}
    return -losses.get(criterion, np.log(roots @ roots)), inverse_root.T @ vectors, roots


def _by_multiplying(criterion, rows, targets):
    weights = np.full(len(rows), 1 / len(rows))
    for step in range(1500):
        value, directions, roots = _judged(criterion, rows, weights, targets)
        squares = (rows @ directions) ** 2
        weights = weights * (
            squares.sum(axis=1) if criterion == "D" else np.sqrt(squares @ roots**2)
        )
        weights /= weights.sum()
        if step % 50 == 49:
            kept = weights > 1e-7 * weights.max()
            rows, weights = rows[kept], weights[kept] / weights[kept].sum()
    return value


def _by_cutting_planes(criterion, rows, targets):
    """λmin is the least of many linear functions of the weights. Those that matter join one by one,
    and so do the points."""
    weights, cuts, best = np.full(len(rows), 1 / len(rows)), [], -np.inf
    first, used = _judged(criterion, rows, weights, targets)[0], np.arange(0)
    for _ in range(100):
        value, directions, roots = _judged(criterion, rows, weights, targets)
        best, new = max(best, value), ((rows @ directions[:, :2] / roots[:2]) ** 2).T
        cuts += list(np.minimum(new / np.exp(first), 1e6))
        table, used = np.array(cuts), np.union1d(used, new.argmax(axis=1))
        answer = linprog(np.ones(len(used)), -table[:, used], -np.ones(len(table)))
        if answer.x is None:
            break
        prices = -answer.ineqlin.marginals @ table
        if first + np.log(prices.max() / answer.fun) < best + 2e-4:
            break
        weights /= 4
        weights[used] += 0.75 * answer.x.clip(0) / answer.fun
        used = np.union1d(used, np.argsort(-prices)[:3])
    return best
