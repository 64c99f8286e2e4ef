"""The paper's simulation: data drawn from the state-space model itself."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._model import paper_parameters as paper

MAX_SECONDS = 4 * 3600.0

_Stretch = tuple[int, int, int]  # replay state, first step, the step after the last


@dataclass(frozen=True)
class PaperRun:
    """The observations, and the latent variables behind them. Step k ends at k / 1500 s.

    Attributes:
        replay: (steps,) the replay state.
        represented_cm: (steps,) the animal's position, or the replayed one.
        oscillators: (steps, 4, 2).
        events: (events, 2) the times of the first step of a replay and of the first after it.
    """

    features: Features
    replay: NDArray[np.bool_]
    represented_cm: NDArray[np.float64]
    oscillators: NDArray[np.float64]
    events: NDArray[np.float64]


def simulate_paper(
    seconds: float = 600.0,
    seed: int = 0,
    lfp_noise_sd: float = paper.LFP_NOISE_SD,
    mark_sd: float = paper.MARK_SD,
) -> PaperRun:
    """Draw one run. A seed gives the same latent variables and spike times at any noise level."""
    if not 0.01 <= seconds <= MAX_SECONDS:
        raise ReplayError(
            f"The paper's simulation lasts from 0.01 to {MAX_SECONDS:g} s, not {seconds:g}. "
            "Choose a length in that range."
        )
    if not (seed >= 0 and 0 <= lfp_noise_sd < np.inf and 0 < mark_sd < np.inf):
        raise ReplayError("Give a seed and an lfp_noise_sd of 0 or more, and a mark_sd above 0.")
    steps = round(seconds * paper.STEP_RATE_HZ)
    state_rng, walk_rng, lfp_rng, spike_rng = np.random.default_rng(seed).spawn(4)

    stretches = _stretches(steps, state_rng)
    events = np.array([ends for state, *ends in stretches if state], np.int64).reshape(-1, 2)
    position = _bounded_walk(steps, walk_rng)
    replay, represented = np.zeros(steps, bool), position.copy()
    for first, stop in events:
        moves = walk_rng.normal(0, paper.WALK_SD_CM, stop - first)
        moves[0] = walk_rng.uniform(0, paper.TRACK_LENGTH_CM)
        replay[first:stop], represented[first:stop] = True, np.cumsum(moves)

    oscillators, lfp = _lfp(stretches, lfp_noise_sd, lfp_rng)
    spike_times, tetrodes, marks = _spikes(represented, mark_sd, spike_rng)
    features = Features(
        lfp=lfp,
        lfp_rate=paper.STEP_RATE_HZ,
        spike_times=spike_times,
        spike_electrodes=tetrodes,
        spike_marks=marks,
        position_times=np.arange(steps, dtype=np.float64) / paper.STEP_RATE_HZ,
        position=position[:, None],
    )
    return PaperRun(features, replay, represented, oscillators, events / paper.STEP_RATE_HZ)


def _stretches(steps: int, rng: np.random.Generator) -> list[_Stretch]:
    """The Markov chain of the replay state, as its geometric dwell times."""
    leaving = (paper.ONSET_PROBABILITY, 1 - paper.STAY_PROBABILITY)
    stretches, state, first = [], 0, 0
    while first < steps:
        stop = min(first + int(rng.geometric(leaving[state])), steps)
        stretches.append((state, first, stop))
        state, first = 1 - state, stop
    return stretches


def _bounded_walk(steps: int, rng: np.random.Generator) -> NDArray[np.float64]:
    def move(place: float, step: float) -> float:
        return min(max(place + step, 0.0), paper.TRACK_LENGTH_CM)

    moves = rng.normal(0, paper.WALK_SD_CM, steps - 1).data
    return np.fromiter(itertools.accumulate(moves, move, initial=paper.START_CM), float, steps)


def _lfp(
    stretches: list[_Stretch], noise_sd: float, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The (steps, 4, 2) oscillators and the (steps, 2) LFP."""
    steps = stretches[-1][2]
    channels, count, _ = np.shape(paper.REGIMES[0].loadings)
    oscillators = rng.standard_normal((steps, count, 2))
    lfp = noise_sd * rng.standard_normal((steps, channels))
    phasors = oscillators.view(np.complex128)[..., 0]  # a damped rotation is a complex product
    for state, first, stop in stretches:
        regime = paper.REGIMES[state]
        turns = np.exp(2j * np.pi * np.array(regime.frequency_hz) * paper.STEP_S)
        for index, pole in enumerate(np.array(regime.damping) * turns):
            carried = pole * phasors[first - 1, index] if first else 0j
            gain = np.sqrt(regime.variance[index])
            noise = phasors[first:stop, index]
            noise[:] = lfilter([gain], [1, -pole], noise, zi=[carried])[0]
        lfp[first:stop] += np.einsum("koi,coi->kc", oscillators[first:stop], regime.loadings)
    return oscillators, lfp


def _spikes(
    represented_cm: NDArray[np.float64], mark_sd: float, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.float64]]:
    """Times, tetrodes and (spikes, 4) marks. Step 0 has no sample before it, so no spikes."""
    slope, covariance = paper.marks_given_position(mark_sd)
    spread = np.linalg.cholesky(covariance)
    times, tetrodes, marks = [], [], []
    for cell in paper.PLACE_CELLS:
        offset_cm = represented_cm - cell.centre_cm
        rate_hz = paper.PEAK_RATE_HZ * np.exp(-0.5 * (offset_cm[1:] / paper.FIELD_SD_CM) ** 2)
        steps = np.repeat(np.arange(1, len(offset_cm)), rng.poisson(rate_hz * paper.STEP_S))
        times.append((steps - rng.uniform(0.001, 0.999, len(steps))) * paper.STEP_S)
        tetrodes.append(np.full(len(steps), cell.tetrode, np.int64))
        noise = rng.standard_normal((len(steps), len(slope))) @ spread.T
        marks.append(cell.mark + offset_cm[steps, None] * slope + noise)
    all_times = np.concatenate(times)
    order = np.argsort(all_times)
    return all_times[order], np.concatenate(tetrodes)[order], np.concatenate(marks)[order]
