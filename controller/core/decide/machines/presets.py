"""A source's ``Model``, from whatever the site file says of it: a fit, standard parameters, its kind, or a ramp."""

from dataclasses import replace

from controller.core.decide.machines.governor import Model
from grid_models.site.equipment import Generator
from grid_models.site.governors import Degov1, Gast, Ggov1, Hygov, StandardGovernor, Tgov1
from grid_models.site.machines import Engine

# About two thirds of the gain of the published examples of each kind, with longer lags and the low end of the load
# steps that makers quote. Beside each is the least 2·H at which that gain is stable; a lighter set must have been
# tuned down in proportion.
PRESETS: dict[Engine, tuple[Model, float]] = {
    "diesel": (Model(12, 24, 1.2, dead_s=0.05, actuator_s=0.07, step_share=0.5, recovery_s=2.5, sag=1), 3),
    "gas-engine": (Model(10, 2, actuator_s=0.5, step_share=0.25, recovery_s=4, lag_s=0.15), 4),
    "gas-turbine": (Model(14, 2, actuator_s=0.45, lag_s=0.15), 5),
    "steam-turbine": (Model(17, 2.5, actuator_s=0.45, lead_s=2, lag_s=7), 2.5),
    "hydro": (Model(2.8, 0.5, dead_s=0.05, actuator_s=0.5, lead_s=-1.5, lag_s=0.75, rate=0.15), 10),
}
# A datasheet's step is for a warm, new engine.
_DATASHEET_STEP = 0.9
# Where standard parameters give a step limit but no engine: the slower kind of turbocharger.
_RECOVERY_S = 3.0
# Droop that is read from a lagged power transducer has done about this share of its work by the nadir.
_TRANSDUCER_SHARE = 0.75
# GAST and TGOV1 have no integrator of their own. An isochronous one is taken to reset in this time.
_RESET_S = 6.0
# A slow derivative filter acts as extra gain over the first half second, which is all that matters to the nadir.
_DERIVATIVE_S = 0.5
# A ramp is a governor that asks for everything once frequency is a little low, and notices a little late.
_RAMP_GAIN = 200.0
_RAMP_RESET_S = 2.0
_RAMP_WAKE_S = 0.02


def model_of(generator: Generator, setpoint_s: float = 0.0) -> Model | None:
    """None for a source that does not regulate by a governor or setpoints, which reach it ``setpoint_s`` late."""
    base_kw, droop = generator.limit_kw, generator.droop_pu
    if generator.control == "fixed" or generator.grid_forming or base_kw <= 0:
        return None
    if generator.response:
        model = Model(**generator.response.model_dump(exclude={"tested_kw", "rms_hz"}, exclude_none=True))
    elif generator.governor:
        model = _with_step_limit(_standard(generator.governor, droop), generator)
    elif generator.engine:
        model = _with_step_limit(_preset(generator, generator.engine), generator)
    else:
        gain = min(_RAMP_GAIN, 1 / droop) if droop else _RAMP_GAIN
        late_s = setpoint_s if generator.control == "setpoint" else _RAMP_WAKE_S
        model = Model(gain, gain / _RAMP_RESET_S, dead_s=late_s, rate=generator.ramp_kw_s / base_kw)
    most = generator.peak_kw / base_kw
    lasting = min(most, model.most) if generator.governor and not generator.response else most
    return replace(model, droop=droop, least=generator.min_kw / base_kw, most=lasting)


def _preset(generator: Generator, engine: Engine) -> Model:
    model, stable_s = PRESETS[engine]
    share = min(2 * generator.inertia_constant_s * generator.kva / generator.limit_kw / stable_s, 1)
    if generator.droop_pu:
        # Droop caps the gain: a turbine's is 1 / droop, and an engine's feeds back against it.
        share /= max(1 + _TRANSDUCER_SHARE * share * model.kp * generator.droop_pu, 1)
    return replace(model, kp=share * model.kp, ki=share * model.ki, kd=share * model.kd)


def _with_step_limit(model: Model, generator: Generator) -> Model:
    preset = PRESETS[generator.engine][0] if generator.engine else model
    share = _DATASHEET_STEP * generator.step_percent / 100 if generator.step_percent else preset.step_share
    return replace(model, step_share=share, recovery_s=preset.recovery_s or _RECOVERY_S)


def _standard(given: StandardGovernor, droop: float) -> Model:
    """Each block diagram, with its small lags added together."""
    match given:
        case Degov1():
            kp = given.K * (given.T3 + given.T4)
            share = 1 / (1 + kp * droop * (_TRANSDUCER_SHARE if given.TE else 1))
            gains = (share * kp, share * given.K, share * given.K * given.T3 * given.T4)
            return Model(*gains, dead_s=given.TD + given.T1, actuator_s=given.T5 + given.T6, sag=1, most=given.Tmax)
        case Ggov1():
            kp = given.Kturb * (given.Kpgov + given.Kdgov / (given.Tdgov + _DERIVATIVE_S))
            share = 1 / (1 + _TRANSDUCER_SHARE * kp * droop)
            return Model(
                share * kp,
                share * given.Kturb * given.Kigov,
                dead_s=given.Teng,
                actuator_s=given.Tact,
                lead_s=given.Tc,
                lag_s=given.Tb,
                rate=given.Kturb * given.Ropen,
                widest_error=given.maxerr,
                most=given.Kturb * (given.Vmax - given.Wfnl),
            )
        case Gast() | Tgov1():
            kp = 1 / (droop or given.R)
            model = Model(kp, 0 if droop else kp / _RESET_S, actuator_s=given.T1, most=given.Vmax)
            if isinstance(given, Gast):
                return replace(model, lag_s=given.T2, most=min(given.Vmax, given.AT))
            return replace(model, lead_s=given.T2, lag_s=given.T3)
        case Hygov():
            kp = given.At / (given.r + droop * given.At)
            column_s = given.Tw * (given.qNL + 1 / given.At)
            return Model(
                kp,
                kp / given.Tr,
                dead_s=given.Tf,
                actuator_s=given.Tg,
                lead_s=-column_s,
                lag_s=column_s / 2,
                rate=given.At * given.Velm,
                most=given.At * (given.Gmax - given.qNL),
            )
