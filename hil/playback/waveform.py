"""Frequency and RMS voltage from sampled voltage waveforms, measured as a phasor unit does."""

import numpy as np
from numpy.typing import NDArray

from hil.playback.channels import Values

MIN_SAMPLES_PER_CYCLE = 6
MIN_CYCLES = 5
_POINTS_PER_CYCLE = 32
# While the amplitude changes by more than this from one cycle to the next, the phasor's angle is not to be trusted.
_STEADY = 0.1
# A sine wave has all its power at the fundamental; noise on a dead bus has next to none.
_FUNDAMENTAL = 0.7
# A waveform's peaks, this many spikes aside, reach at least this share of each other on both sides of zero.
_PEAKS = 2
_SWING = 0.3


def is_waveform(values: Values) -> bool:
    """An RMS value has no sign, apart from a little noise round zero or a mark for no value."""
    known = values[np.isfinite(values)]
    if len(known) < 2 * _PEAKS:
        return False
    low, high = np.partition(known, (_PEAKS, -_PEAKS))[[_PEAKS, -_PEAKS]]
    # Only the large values count, since the bus may be dead for most of a record.
    large = known[np.abs(known) > _SWING * high]
    swings = np.diff(large < 0).sum() > 2
    marked = len(np.unique(large[large < 0])) == 1 and (large < 0).mean() < _SWING
    return bool(_SWING * high < -low < high / _SWING and swings and not marked)


def measure(t_s: Values, phases: list[Values], nominal_hz: float) -> tuple[Values, Values, list[Values]]:
    """Times, frequency, and each phase's RMS voltage, twice a cycle. Both are NaN near a gap in the samples.

    Each phase is turned back at the nominal frequency and averaged over one cycle twice, which removes harmonics,
    offset and the image at twice the frequency. Frequency is the turn of what remains from one cycle to the next,
    summed over the phases, so that their order does not matter. A value draws on three cycles centred on its time.
    """
    bursts = [_burst(t_s[part], [phase[part] for phase in phases], nominal_hz) for part in measurable(t_s, nominal_hz)]
    times_s, hz, *volts = np.concatenate(bursts, axis=1) if bursts else np.empty((2 + len(phases), 0))
    return times_s, hz, volts


def measurable(t_s: Values, nominal_hz: float) -> list[slice]:
    """The stretches that are long enough, and sampled fast enough."""
    sparse = np.diff(t_s) > 1.01 / (MIN_SAMPLES_PER_CYCLE * nominal_hz)
    edges = np.r_[0, np.flatnonzero(sparse) + 1, len(t_s)]
    long = (t_s[edges[1:] - 1] - t_s[edges[:-1]]) * nominal_hz >= MIN_CYCLES - 1
    return [slice(first, end) for first, end in zip(edges[:-1][long], edges[1:][long], strict=True)]


def _burst(t_s: Values, phases: list[Values], nominal_hz: float) -> Values:
    per_cycle = 2 * max(round(len(t_s) / (t_s[-1] - t_s[0]) / nominal_hz / 2), _POINTS_PER_CYCLE // 2)
    grid_s = np.arange(t_s[0], t_s[-1], 1 / (per_cycle * nominal_hz))
    carrier = np.exp(-2j * np.pi * np.arange(len(grid_s)) / per_cycle)
    turn = np.zeros(1, complex)
    volts, sound = [], []
    for phase in phases:
        wave = np.interp(grid_s, t_s, phase)
        phasor = _smooth(np.nan_to_num(wave) * carrier, per_cycle) * np.sqrt(2)
        power = _smooth(np.nan_to_num(wave) ** 2 + 0j, per_cycle).real
        broken = _smooth(np.isnan(wave) + 0j, per_cycle).real > 0
        before, now, after = np.abs(phasor[:-2]), np.abs(phasor[1:-1]), np.abs(phasor[2:])
        whole = ~(broken[:-2] | broken[2:])
        steady = whole & (np.abs(after - before) < _STEADY * now) & (now**2 > _FUNDAMENTAL * power[1:-1])
        turn = turn + np.where(steady, phasor[2:] * phasor[:-2].conj(), 0)
        volts.append(np.where(whole, now, np.nan))
        sound.append(steady)
    hz = np.where(np.any(sound, axis=0), nominal_hz * (1 + np.angle(turn) / (2 * np.pi)), np.nan)
    return np.array([grid_s[per_cycle - 1 :: per_cycle // 2][1 : len(hz) + 1], hz, *volts])


def _smooth(values: NDArray[np.complex128], per_cycle: int) -> NDArray[np.complex128]:
    for _ in range(2):
        total = np.concatenate([[0], np.cumsum(values)])
        values = (total[per_cycle:] - total[:-per_cycle]) / per_cycle
    return values[:: per_cycle // 2]
