"""The true model of the paper's simulation."""

import numpy as np

from . import paper_parameters as paper
from .marks import NON_SPATIAL, MarkIntensity, SpikeModel
from .oscillators import Conditioning, LfpModel, Oscillators
from .replay_model import Model, Switching
from .track import Track

_BIN_CM = 1.0
_FIELD_REACH_SD = 5.0


def paper_model(lfp_noise_sd: float = paper.LFP_NOISE_SD, mark_sd: float = paper.MARK_SD) -> Model:
    """The model that `--model paper` stands for, or that of a noisier simulation."""
    track = Track.line(0.0, paper.TRACK_LENGTH_CM, _BIN_CM)
    regimes = tuple(
        Oscillators(
            np.array(regime.frequency_hz),
            np.array(regime.damping),
            np.array(regime.variance),
            np.array(regime.loadings).reshape(2, -1),
            lfp_noise_sd**2 * np.eye(2),
        )
        for regime in paper.REGIMES
    )
    tetrodes = tuple(range(paper.TETRODES))
    intensities = tuple(_intensity(tetrode, track, mark_sd) for tetrode in tetrodes)
    return Model(
        rate_hz=paper.STEP_RATE_HZ,
        switching=Switching.published(paper.ONSET_PROBABILITY, paper.STAY_PROBABILITY),
        lfp=LfpModel((0, 1), regimes, Conditioning.none(2)),
        spikes=SpikeModel.published(intensities, paper.WALK_SD_CM),
        track=track,
        lfp_channel_count=2,
        electrodes=tetrodes,
        mark_dimensions=4,
    )


def _intensity(tetrode: int, track: Track, mark_sd: float) -> MarkIntensity:
    """A cell's marks shift with position, so it gets one component in each bin of its field."""
    slope, covariance = paper.marks_given_position(mark_sd)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    centres, rates = [], []
    for cell in (cell for cell in paper.PLACE_CELLS if cell.tetrode == tetrode):
        offset_cm = track.linear_cm - cell.centre_cm
        near = abs(offset_cm) < _FIELD_REACH_SD * paper.FIELD_SD_CM
        centres.append((cell.mark + np.outer(offset_cm[near], slope)) @ whitening.T)
        field = paper.PEAK_RATE_HZ * np.exp(-0.5 * (offset_cm / paper.FIELD_SD_CM) ** 2)
        rates.append(np.diag(field)[near])
    by_bin = np.vstack(rates)
    placeless = by_bin.mean(1, keepdims=True).repeat(NON_SPATIAL, 1)
    return MarkIntensity(
        tetrode,
        (0, 1, 2, 3),
        whitening,
        np.vstack(centres),
        np.ones(len(by_bin)),
        np.hstack([by_bin, placeless]).astype(np.float32),
    )
