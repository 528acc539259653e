"""A fed reactor with A → B, from which pythonfmu builds an FMU. It integrates by the midpoint rule."""

import math
import os
import time

from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Integer, Real


class Reactor(Fmi2Slave):
    # With a `fault`, it crashes (1), hangs (2), fails (3), or works only once in a process (4).
    def __init__(self, **options):
        super().__init__(**options)
        vars(self).update(k=0.5, E=5000.0, T=350.0, feed=0.0, A=1.0, B=0.0, fault=0)
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        for name in ("k", "E"):
            self.register_variable(Real(name, **fixed))
        for name in ("T", "feed"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        self.register_variable(Real("A", causality=Fmi2Causality.output, initial=Fmi2Initial.exact))
        self.register_variable(Real("B", causality=Fmi2Causality.output))
        self.register_variable(Integer("fault", **fixed))

    def do_step(self, current_time, step_size):
        if self.fault == 1:
            os._exit(3)
        if self.fault == 4 and current_time == 0:
            assert "REACTOR_HAS_RUN" not in os.environ
            os.environ["REACTOR_HAS_RUN"] = "1"
        if self.fault == 2:
            time.sleep(600)
        rate = self.k * math.exp(-self.E * (1 / self.T - 1 / 350))
        first = self.feed - rate * self.A
        second = self.feed - rate * (self.A + step_size / 2 * first)
        change = step_size * second
        self.A += change
        self.B += step_size * self.feed - change
        return self.fault != 3
