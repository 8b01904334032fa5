"""Governors with their engines and turbines, per unit on a source's ``max_kw``.

``slow`` is the speed error: how far frequency is below nominal, as a share of it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from grid_models.plant.transfer import Delay, Integral, Lag, SecondOrder, clip
from grid_models.site.governors import Degov1, Gast, Ggov1, Hygov, StandardGovernor, Tgov1

# TGOV1 and GAST have no integrator. To be isochronous they get one, slow enough to leave their damping much as it is.
RESET_S = 5.0
# The head is (flow / gate)², so a gate never quite shuts.
_GATE_LEAK = 0.005


@dataclass(frozen=True, slots=True)
class Tuning:
    """What sets a machine apart from its model's parameters."""

    droop: float
    step_s: float
    """The plant's step."""
    least: float = -math.inf
    most: float = 1.0
    air_margin: float = math.inf
    """How far above its recent output it has air for."""
    turbo_lag_s: float = 1.0
    gain: float = 1.0
    """Multiplies the error that the governor sees. The droop line stays where it is."""
    pace: float = 1.0
    """Multiplies its rate limits."""


class PrimeMover(ABC):
    """``lasting`` is the least and the most power that it can hold. ``settle`` comes before any ``step``."""

    def __init__(self, tuning: Tuning, least: float, most: float) -> None:
        self.tuning = tuning
        self.lasting = (max(least, tuning.least), min(most, tuning.most))
        self.start = self.power = 0.0

    def settle(self, power: float) -> None:
        """Steady at this power and nominal frequency, which is where its droop line then passes."""
        self.start = self.power = power
        self._air = Lag(self.tuning.turbo_lag_s, self.tuning.step_s, power)
        self._settle(power, self.tuning.step_s)

    def step(self, slow: float, bias: float, electrical: float) -> float:
        """Shaft power one step on. ``bias`` raises the speed reference."""
        tuning = self.tuning
        most = min(tuning.most, self._air.state + tuning.air_margin)
        self.power = self._step(slow, slow + bias, electrical, max(most, self.lasting[0]))
        self._air.step(self.power)
        return self.power

    @abstractmethod
    def _settle(self, power: float, step_s: float) -> None: ...

    @abstractmethod
    def _step(self, slow: float, error: float, electrical: float, most: float) -> float: ...


class DroopRamp(PrimeMover):
    """Moves toward its droop line at a fixed rate."""

    def __init__(self, per_s: float, tuning: Tuning) -> None:
        super().__init__(tuning, 0.0, math.inf)
        self._stride = per_s * tuning.pace * tuning.step_s

    def _settle(self, power: float, step_s: float) -> None:
        """Its power is its only state."""

    def _step(self, slow: float, error: float, electrical: float, most: float) -> float:
        wanted = clip(self.start + error / self.tuning.droop, self.lasting[0], most)
        return clip(wanted, self.power - self._stride, self.power + self._stride)


class Diesel(PrimeMover):
    """DEGOV1. Its actuator sets torque, so power falls with speed."""

    def __init__(self, model: Degov1, tuning: Tuning) -> None:
        super().__init__(tuning, model.Tmin, model.Tmax)
        self._model = model

    def _settle(self, power: float, step_s: float) -> None:
        model = self._model
        self._box = SecondOrder(model.T3, model.T1, model.T1 * model.T2, step_s)
        self._lags = Lag(model.T5, step_s), Lag(model.T6, step_s)
        self._transducer = Lag(model.TE, step_s, power)
        self._engine = Delay(model.TD, step_s, power)
        self._throttle, self._drive = power, 0.0
        self._travel_per_error = self._travel(1.0)

    def _travel(self, error: float) -> float:
        """How far the throttle would move. The integral of the lead is the signal itself, so none is differentiated."""
        drive = self._lags[1].preview(self._lags[0].preview(self._box.preview(self.tuning.gain * error)))
        mean, rise = (drive + self._drive) / 2, drive - self._drive
        return self._model.K * (mean * self.tuning.step_s + self._model.T4 * rise)

    def _step(self, slow: float, error: float, electrical: float, most: float) -> float:
        model, tuning, was = self._model, self.tuning, self._throttle
        error -= tuning.droop * ((self._transducer.step(electrical) if model.TE else was) - self.start)
        # Droop on the throttle is a loop too fast to close a step late, so it is solved within the step.
        feedback = 0.0 if model.TE else tuning.droop
        travel = self._travel(error) / (1 + feedback * self._travel_per_error)
        self._throttle = clip(was + travel, self.lasting[0], min(most, model.Tmax))
        error -= feedback * (self._throttle - was)
        self._drive = self._lags[1].step(self._lags[0].step(self._box.step(tuning.gain * error)))
        return self._engine.step(self._throttle) * (1 - slow)


class General(PrimeMover):
    """GGOV1."""

    def __init__(self, model: Ggov1, tuning: Tuning) -> None:
        super().__init__(tuning, model.Kturb * (model.Vmin - model.Wfnl), model.Kturb * (model.Vmax - model.Wfnl))
        self._model = model

    def _fuel(self, power: float) -> float:
        return self._model.Wfnl + power / self._model.Kturb

    def _settle(self, power: float, step_s: float) -> None:
        model = self._model
        self._transducer = Lag(model.Tpelec, step_s, power)
        self._washout = Lag(model.Tdgov, step_s)
        self._integral = Integral(step_s)
        self._reset = self._fuel(power)
        self._tracking = min(step_s * model.Kigov / model.Kpgov, 1.0) if model.Kpgov else 1.0
        self._valve = Lag(model.Tact, step_s, self._reset)
        self._engine = Delay(model.Teng, step_s, power)
        self._turbine = Lag(model.Tb, step_s, power, model.Tc)

    def _step(self, slow: float, error: float, electrical: float, most: float) -> float:
        model, tuning = self._model, self.tuning
        error -= tuning.droop * (self._transducer.step(electrical) - self.start)
        error = tuning.gain * clip(error, model.minerr, model.maxerr)
        self._reset += model.Kigov * self._integral.gain(error)
        asked = self._reset + model.Kpgov * error + model.Kdgov * (error - self._washout.step(error)) / model.Tdgov
        fuel = clip(asked, self._fuel(self.lasting[0]), min(self._fuel(most), model.Vmax))
        # At a limit the integrator tracks the fuel that is really given.
        self._reset += self._tracking * (fuel - asked)
        was, travel_s = self._valve.state, tuning.pace * tuning.step_s
        valve = self._valve.step(fuel, was + model.Rclose * travel_s, was + model.Ropen * travel_s)
        return self._turbine.step(self._engine.step(model.Kturb * (valve - model.Wfnl))) + model.Dm * slow


class _Proportional(PrimeMover):
    """A valve that is asked for error / R. Its load reference moves only where that is off the droop line."""

    def __init__(self, model: Gast | Tgov1, tuning: Tuning, most: float) -> None:
        super().__init__(tuning, model.Vmin, most)
        self._gain = tuning.gain / (tuning.droop or model.R)
        self._valve_s, self._widest = model.T1, model.Vmax

    def _settle(self, power: float, step_s: float) -> None:
        self._reference = power
        self._valve = Lag(self._valve_s, step_s, power)

    def _open(self, error: float, most: float, override: float = math.inf) -> float:
        tuning, least, most = self.tuning, self.lasting[0], min(most, self._widest)
        asked = self._reference + self._gain * error
        off_line = error - tuning.droop * (asked - self.start)
        if asked < min(most, override) if off_line > 0 else asked > least:
            self._reference += self._gain * off_line * tuning.step_s / RESET_S
        return self._valve.step(min(asked, override), least, most)


class GasTurbine(_Proportional):
    """GAST."""

    def __init__(self, model: Gast, tuning: Tuning) -> None:
        super().__init__(model, tuning, min(model.Vmax, model.AT))
        self._model = model

    def _settle(self, power: float, step_s: float) -> None:
        super()._settle(power, step_s)
        self._fuel = Lag(self._model.T2, step_s, power)
        self._exhaust = Lag(self._model.T3, step_s, power)

    def _step(self, slow: float, error: float, electrical: float, most: float) -> float:
        model = self._model
        fuel = self._fuel.step(self._open(error, most, model.AT + model.KT * (model.AT - self._exhaust.state)))
        self._exhaust.step(fuel)
        return fuel + model.Dturb * slow


class SteamTurbine(_Proportional):
    """TGOV1."""

    def __init__(self, model: Tgov1, tuning: Tuning) -> None:
        super().__init__(model, tuning, model.Vmax)
        self._model = model

    def _settle(self, power: float, step_s: float) -> None:
        super()._settle(power, step_s)
        self._turbine = Lag(self._model.T3, step_s, power, self._model.T2)

    def _step(self, slow: float, error: float, electrical: float, most: float) -> float:
        return self._turbine.step(self._open(error, most)) + self._model.Dt * slow


class WaterTurbine(PrimeMover):
    """HYGOV. Opening the gate first lowers the head, and so the power."""

    def __init__(self, model: Hygov, tuning: Tuning) -> None:
        narrowest = max(model.Gmin, _GATE_LEAK)
        super().__init__(tuning, model.At * (narrowest - model.qNL), model.At * (model.Gmax - model.qNL))
        self._model = model

    def _gate_for(self, power: float) -> float:
        return self._model.qNL + power / self._model.At

    def _settle(self, power: float, step_s: float) -> None:
        model = self._model
        self._wanted = self._flow = self._gate_for(power)
        # The droop is fed back one step late, which only a filter that is long enough keeps stable.
        self._filter = Lag(max(model.Tf, 2 * step_s * self.tuning.droop * model.At / model.r), step_s)
        self._integral = Integral(step_s)
        self._gate = Lag(model.Tg, step_s, self._wanted)

    def _step(self, slow: float, error: float, electrical: float, most: float) -> float:
        model, tuning = self._model, self.tuning
        error -= tuning.droop * model.At * (self._wanted - self._gate_for(self.start))
        before = self._filter.state
        error = self._filter.step(tuning.gain * error)
        travel = model.Velm * tuning.pace * tuning.step_s
        change = clip((error - before + self._integral.gain(error) / model.Tr) / model.r, -travel, travel)
        widest = min(self._gate_for(most), model.Gmax)
        self._wanted = clip(self._wanted + change, self._gate_for(self.lasting[0]), widest)
        was = self._gate.state
        gate = self._gate.step(self._wanted)
        # Semi-implicit, since the water column is stiff at a narrow gate.
        middle, rate = (was + gate) / 2, tuning.step_s / model.Tw
        self._flow += rate * (1 - (self._flow / middle) ** 2) / (1 + rate * self._flow / middle**2)
        return model.At * (self._flow / gate) ** 2 * (self._flow - model.qNL) + model.Dturb * gate * slow


def prime_mover(model: StandardGovernor, tuning: Tuning) -> PrimeMover:
    match model:
        case Degov1():
            return Diesel(model, tuning)
        case Ggov1():
            return General(model, tuning)
        case Gast():
            return GasTurbine(model, tuning)
        case Tgov1():
            return SteamTurbine(model, tuning)
        case Hygov():
            return WaterTurbine(model, tuning)
