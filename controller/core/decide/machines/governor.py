"""One model for every kind of engine and turbine, per unit on ``max_kw`` and nominal frequency.

    speed error → dead time → PID with droop → limits → actuator → (1 + lead·s) / (1 + lag·s) → shaft power

The upper limit is a step above the machine's recent output, which is how a turbocharger holds an engine back. Each lag
is integrated backwards, which keeps its mean delay exact at any step length; the dead time is taken as one more lag.
"""

import math
from dataclasses import dataclass

# A water column is quicker at part load, in proportion to its flow, but some water flows even at no load.
_LEAST_FLOW = 0.15


@dataclass(frozen=True, slots=True)
class Model:
    """``grid_models.site.machines.Response`` explains the first ten."""

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    dead_s: float = 0.0
    actuator_s: float = 0.0
    step_share: float = math.inf
    recovery_s: float = 0.0
    lead_s: float = 0.0
    lag_s: float = 0.0
    sag: float = 0.0
    droop: float = 0.0
    rate: float = math.inf
    """The fastest travel of the actuator, per second."""
    widest_error: float = math.inf
    least: float = 0.0
    most: float = 1.0


@dataclass(slots=True)
class Machine:
    """The model's state. ``steady`` makes one."""

    start: float
    felt: float
    reset: float
    valve: float
    lagged: float
    air: float
    power: float

    @classmethod
    def steady(cls, power: float) -> "Machine":
        return cls(power, 0.0, power, power, power, power, power)

    def copy(self) -> "Machine":
        return Machine(self.start, self.felt, self.reset, self.valve, self.lagged, self.air, self.power)

    def step(self, model: Model, slow: float, step_s: float) -> float:
        """Shaft power ``step_s`` on, by when speed is ``slow`` below where the machine was steady."""
        error = slow if slow < model.widest_error else model.widest_error
        rise = (error - self.felt) / (model.dead_s + step_s)
        felt = self.felt = self.felt + rise * step_s
        self.reset += model.ki * (felt - model.droop * (self.valve - self.start)) * step_s
        asked = self.reset + model.kp * felt + model.kd * rise
        most = self.air + model.step_share
        if most > model.most:
            most = model.most
        given = most if asked > most else model.least if asked < model.least else asked
        if given != asked and model.ki:
            # At a limit the integrator tracks what is really given, and does not wind up.
            self.reset += (given - asked) * model.ki * step_s / (model.kp + model.ki * step_s)
        speed, rate = (given - self.valve) / (model.actuator_s + step_s), model.rate
        valve = self.valve = self.valve + (rate if speed > rate else -rate if speed < -rate else speed) * step_s
        flow = 1 if model.lead_s >= 0 else valve if valve > _LEAST_FLOW else _LEAST_FLOW
        speed = (valve - self.lagged) / (model.lag_s * flow + step_s)
        self.lagged += speed * step_s
        power = self.lagged + model.lead_s * flow * speed
        self.air += (power - self.air) * step_s / (model.recovery_s + step_s)
        self.power = power * (1 - model.sag * slow)
        return self.power
