"""Which of three rate laws governs the oxidation of methane over palladium? See docs/tutorial.md.

The reactor, the laws and the noise follow Pankajakshan, Bawa, Gavriilidis and Galvanin (2023).
"""

import casadi as ca

import procdoe as doe

PRESSURE = 1.55  # bar


def power_law(methane, oxygen, k1):
    return k1 * methane


def langmuir_hinshelwood(methane, oxygen, k1, k2, k3):
    by_oxygen, by_methane = ca.sqrt(ca.fmax(oxygen, 1e-12) / k2), methane / k3
    return k1 * by_methane * by_oxygen / (1 + by_methane + by_oxygen) ** 2


def mars_van_krevelen(methane, oxygen, k1, k2, k3):
    both = k1 * k2 * methane * oxygen
    return both / (k1 * oxygen + 2 * k2 * methane + both / k3)


def packed_bed(law, guesses):
    """`guesses` holds a and b of each constant k = exp(−a − b · 10⁴/R · (1/T − 1/593.15 K))."""
    steps = range(1, len(guesses) + 1)

    def rates(y, x, p):  # Along the mass of catalyst, which takes the place of time.
        coldness = 1e4 / 8.314 * (1 / (x["T"] + 273.15) - 1 / 593.15)
        constants = (ca.exp(-p[f"a{i}"] - p[f"b{i}"] * coldness) for i in steps)
        rate = (
            law(PRESSURE * y["CH4"], PRESSURE * y["O2"], *constants)
            * 8.314
            * 293.15
            * 600
            / x["flow"]
        )
        return {"CH4": -rate, "O2": -2 * rate, "CO2": rate}

    return doe.DynamicModel(
        rates,
        inputs=[
            doe.Input("T", 250, 350, "°C", resolution=1),
            doe.Input("flow", 20, 30, "ml/min", resolution=0.5),
            doe.Input("ratio", 2, 4, resolution=0.1),
            doe.Input("feed", 0.005, 0.025, resolution=0.001),
        ],
        parameters=[
            doe.Parameter(f"{name}{i}", value, lower=0, upper=20)
            for i, pair in zip(steps, guesses, strict=True)
            for name, value in zip("ab", pair, strict=True)
        ],
        outputs=[doe.Output("CH4", 0.00043), doe.Output("O2", 0.00202), doe.Output("CO2", 0.00051)],
        states=[
            doe.State("CH4", "feed"),
            doe.State("O2", lambda x, p: x["feed"] * x["ratio"]),
            doe.State("CO2", 0),
        ],
        times=[0.01],
        time_unit="g",
    )


laws = {
    "power": packed_bed(power_law, [(7, 9)]),
    "langmuir": packed_bed(langmuir_hinshelwood, [(8, 8), (3, 3), (4, 1)]),
    "mars": packed_bed(mars_van_krevelen, [(6, 8), (6, 8), (10, 8)]),
}
problem = doe.Problem(laws["power"], "discriminate", rivals=laws)
mars = doe.Problem(laws["mars"], rivals=laws)
