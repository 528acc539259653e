"""A fed reactor with A → B. `pythonfmu build -f fed_reactor.py` turns it into Reactor.fmu."""

import math

from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Real


class Reactor(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        vars(self).update(k=0.5, E=5000.0, T=350.0, feed=0.0, A=1.0, B=0.0)
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        for name in ("k", "E"):
            self.register_variable(Real(name, **fixed))
        for name in ("T", "feed"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        self.register_variable(Real("A", causality=Fmi2Causality.output, initial=Fmi2Initial.exact))
        self.register_variable(Real("B", causality=Fmi2Causality.output))

    def do_step(self, current_time, step_size):
        """Take one step of the midpoint rule."""
        rate = self.k * math.exp(-self.E * (1 / self.T - 1 / 350))
        middle = self.A + step_size / 2 * (self.feed - rate * self.A)
        self.A += step_size * (self.feed - rate * middle)
        self.B += step_size * rate * middle
        return True
