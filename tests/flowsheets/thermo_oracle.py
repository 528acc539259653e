"""Phase equilibria of generated mixtures, from the `thermo` package's models and SciPy's solvers."""

import dataclasses
import itertools

import numpy as np
import thermo
from chemicals.volume import Yamada_Gunn
from scipy.optimize import brentq, root
from scipy.spatial import ConvexHull

import flowsheets

NAMES = ["water", "methanol", "ethanol", "acetone", "pentane", "heptane", "toluene", "1-butanol"]
R = 8.314462618


@dataclasses.dataclass
class Oracle:
    parts: list
    activity: str
    a: np.ndarray
    b: np.ndarray

    @classmethod
    def generate(cls, seed, count, activity, strength=1.0):
        """With a strength of about 3, most such liquids have a miscibility gap."""
        rng = np.random.default_rng(seed)
        parts = list(map(flowsheets.component, map(str, rng.choice(NAMES, count, replace=False))))
        a, b = rng.uniform([[[-0.2]], [[0]]], [[[0.2]], [[200]]], (2, count, count))
        factor = strength * {"nrtl": 1, "wilson": -1, "uniquac": -0.35}[activity]
        return cls(parts, activity, *(factor * m * (1 - np.eye(count)) for m in (a, b)))

    def build_mixture(self, **options):
        pairs = list(itertools.permutations(range(len(self.parts)), 2))
        values = {f"{k}{i + 1}{j + 1}": getattr(self, k)[i, j] for k in "ab" for i, j in pairs}
        if self.activity == "nrtl":
            values |= {f"alpha{i + 1}{j + 1}": 0.3 for i, j in pairs if i < j}
        return flowsheets.Mixture(self.parts, activity=self.activity, values=values, **options)

    def liquid(self, x, t):
        state, a, b = {"T": float(t), "xs": list(map(float, x))}, self.a.tolist(), self.b.tolist()
        if self.activity == "nrtl":
            alphas = np.full(self.a.shape, 0.3).tolist()
            return thermo.NRTL(**state, tau_as=a, tau_bs=b, alpha_cs=alphas)
        if self.activity == "wilson":
            return thermo.Wilson(**state, lambda_as=a, lambda_bs=b)
        r, q = map(list, zip(*(item.uniquac_size for item in self.parts), strict=True))
        return thermo.UNIQUAC(**state, rs=r, qs=q, tau_as=a, tau_bs=b)

    def activities(self, x, t):
        return np.asarray(x) * self.liquid(x, t).gammas()

    def constants(self):
        rows = []
        for item in self.parts:
            tc, pc = item.critical_point
            rows.append([tc, pc, -1 - np.log10(item.vapour_pressure(0.7 * tc) / pc)])
        return rows

    def vapour(self, y, t, p):
        tcs, pcs, omegas = map(list, zip(*self.constants(), strict=True))
        return thermo.PRMIX(Tcs=tcs, Pcs=pcs, omegas=omegas, zs=list(y), T=t, P=p)

    def pure_fugacities(self, t, p):
        found = []
        for item, (tc, pc, omega) in zip(self.parts, self.constants(), strict=True):

            def exact(t, item=item, tc=tc, pc=pc, omega=omega):
                saturation = item.vapour_pressure(t)
                phi = thermo.PR(Tc=tc, Pc=pc, omega=omega, T=t, P=saturation).phi_g
                volume = Yamada_Gunn(t, tc, pc, omega)
                return np.log(saturation * phi) + volume * (p - saturation) / (R * t)

            last = 0.95 * tc
            if t <= last:
                found.append(exact(t))
            else:
                slope = (exact(last + 0.01) - exact(last - 0.01)) / 0.02
                found.append(exact(last) + slope * last * (1 - last / t))
        return np.exp(found)

    def split(self, z, t):
        """Return the liquid phases and their shares, from the convex hull of the Gibbs energy."""
        ticks = (1 - np.cos(np.linspace(0, np.pi, 200 if len(z) == 2 else 40)[1:-1])) / 2
        if len(z) == 2:
            grid = np.column_stack([ticks, 1 - ticks])
        else:
            grid = np.array([[u * v, u * (1 - v), 1 - u] for u in ticks for v in ticks])
        energies = [x @ np.log(self.activities(x, t)) for x in grid]
        hull = ConvexHull(np.column_stack([grid[:, :-1], energies]))
        lower = hull.equations[:, -2] < -1e-6
        planes = hull.equations[lower]
        heights = -(planes[:, :-2] @ z[:-1] + planes[:, -1]) / planes[:, -2]
        corners = grid[hull.simplices[lower][heights.argmax()]]
        gaps = [np.abs(u - v).max() for u, v in itertools.combinations(corners, 2)]
        if max(gaps) < 0.12 or heights.max() > z @ np.log(self.activities(z, t)):
            return [z], [1]
        if len(z) == 3 and min(gaps) > 0.12:
            return corners, None  # Three liquids.
        ends = max(itertools.combinations(corners, 2), key=lambda e: np.abs(e[0] - e[1]).max())

        def residuals(v):
            first, second = np.exp(v[:-1]).reshape(2, -1)
            logs = [np.log(self.activities(x / x.sum(), t)) for x in (first, second)]
            balance = (1 - v[-1]) * first + v[-1] * second - z
            return [*(logs[0] - logs[1]), *balance, first.sum() - second.sum()]

        found = root(residuals, [*np.log(ends).ravel(), 0.5], tol=1e-13).x
        if not 0 < found[-1] < 1:
            return [z], [1]
        return np.exp(found[:-1]).reshape(2, -1), [1 - found[-1], found[-1]]

    def boil(self, x, t, p):
        """Return the vapour over one liquid phase, whose sum is 1 at the bubble point."""
        fugacities = self.activities(x, t) * self.pure_fugacities(t, p)
        y = fugacities / p
        for _ in range(30):
            y = fugacities / (p * np.array(self.vapour(y / y.sum(), t, p).phis_g))
        return y

    def bubble_point(self, x, p, near):
        t = brentq(lambda t: self.boil(x, t, p).sum() - 1, near - 3, near + 3, xtol=1e-11)
        return self.boil(x, t, p), t
