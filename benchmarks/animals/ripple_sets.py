"""LFP with known ripples: spliced into real backgrounds, or labelled by the offline detector.

Each `Case` has a part to fit on and a part to judge on, which share no sample and no ripple.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import io, signal

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from oe_replay_plugin._analysis.detectors.bandpass import bandpass_trace, threshold_events
from oe_replay_plugin._fitting.lfp.offline_ripples import offline_ripples
from tests.helpers import real_lfp
from tests.helpers.real_lfp import RATE_HZ

SNIPPETS, FRA_S, FRA_TETRODES = 1200, 458, ("06", "09", "10", "14")
EARLY_S, LATE_S, APART_S = 0.01, 0.02, 0.15
RIVAL_BANDS_HZ = ((100.0, 250.0), (120.0, 250.0), (150.0, 250.0))
PEAKS_UV, LARGE_PEAKS_UV = (40, 70, 100, 160), (70, 100, 160, 250, 400)
# Background, channels, the decoys' size as a multiple of the background's, and seconds a ripple.
SPLICES = (
    ("theta", 1, 0.7, 1.0),
    ("theta", 1, 1.0, 2.0),
    ("theta", 2, 1.0, 1.0),
    ("theta", 1, 1.5, 1.0),
    ("hc-2", 1, 0.7, 1.5),
    ("hc-2", 1, 1.0, 1.0),
    ("hc-2", 2, 0.5, 1.0),
    ("hc-2", 2, 2.0, 1.5),
    ("theta", 4, 0.35, 1.0),
)


@dataclass(frozen=True, eq=False)
class Case:
    """Attributes:
    fitted, judged: (samples, channels) in µV.
    truth: (ripples, 2) the start and end of each that should be found, in s.
    allowed: the same for all at which a detection is not false.
    """

    animal: str
    name: str
    fitted: np.ndarray
    judged: np.ndarray
    truth: np.ndarray
    allowed: np.ndarray

    def matches(self, times_s: np.ndarray, spans_s: np.ndarray) -> np.ndarray:
        """(detections, spans)."""
        times_s = times_s[:, None]
        return (times_s >= spans_s[:, 0] - EARLY_S) & (times_s <= spans_s[:, 1] + LATE_S)

    def score(self, triggers_s: np.ndarray) -> dict[str, float]:
        """A detection within 150 ms of the last one that counted is part of it."""
        kept = [-np.inf]
        for time_s in triggers_s:
            kept += [time_s] * bool(time_s - kept[-1] >= APART_S)
        times_s = np.array(kept[1:])
        hits, false = self.matches(times_s, self.truth), ~self.matches(times_s, self.allowed).any(1)
        found = hits.any(0)
        delays_s = times_s[hits[:, found].argmax(0)] - self.truth[found, 0] if found.any() else []
        return {
            "found": int(found.sum()),
            "false": int(false.sum()),
            "F1": 2 * found.sum() / max(found.sum() + len(found) + false.sum(), 1),
            "delay, ms": 1000 * np.median(delays_s) if found.any() else np.nan,
            "split": int((self.matches(triggers_s, self.truth).sum(0) > 1).sum()),
        }


def best_band_pass(case: Case, order: int = 4) -> tuple[tuple[float, float], dict[str, float]]:
    """The band that gives the band-pass threshold its best F1 on the judged part, and its score."""
    scores = {}
    for band_hz in RIVAL_BANDS_HZ:
        trace = bandpass_trace(case.judged, RATE_HZ, case.fitted, band_hz, order=order)
        scores[band_hz] = case.score(threshold_events(trace, RATE_HZ, 4.0)[:, 1])
    return max(scores.items(), key=lambda item: (item[1]["F1"], -item[1]["false"]))


def theta_lfp(folder: Path) -> np.ndarray | None:
    paths = _files(folder, ["eegdata.mat"])
    return _struct(paths[0], "eegdata").data.astype(float) if paths else None


def backgrounds(folder: Path) -> dict[str, np.ndarray]:
    """Real LFP with few ripples of its own, by name."""
    found = {} if (theta := theta_lfp(folder)) is None else {"theta": theta}
    if real_lfp.FOLDER.is_dir():
        found["hc-2"] = real_lfp.without_bursts(real_lfp.background("noisy"))
    return found


def mouse_cases(folder: Path, judged_count: int = 200) -> Iterator[Case]:
    """The Prida lab's labelled ripples, and between them their ripple-free snippets as decoys."""
    if not (paths := _files(folder, ["true_positives.npy", "true_negatives.npy"])):
        return
    ripples, decoys = (
        signal.resample_poly(np.load(path)[:SNIPPETS].astype(float), RATE_HZ, 4000, axis=1)
        for path in paths
    )
    length, sources = ripples.shape[1], backgrounds(folder)
    for seed, (name, channels, size, every_s) in enumerate(SPLICES):
        if name not in sources:
            continue
        noise_uv = np.median(abs(real_lfp.band_pass(sources[name], 100, 250))) / 0.6745
        shape = signal.windows.tukey(length, 0.25)[:, None] * [1.0, 0.8, 0.9, 0.6][:channels]
        shape *= size * noise_uv / np.median(decoys.std(1))
        rng, parts = np.random.default_rng(seed), []
        for half, count in enumerate((100, judged_count)):
            lfp = real_lfp.half_of(sources[name], half, (count + 2) * every_s, channels)
            starts_s = every_s * (1 + np.arange(count) + rng.uniform(0, 0.25, count))
            chosen = half * SNIPPETS // 2 + rng.permutation(SNIPPETS // 2)
            for start_s, index in zip(starts_s, chosen, strict=False):
                for snippets, at_s in ((ripples, start_s), (decoys, start_s + every_s / 2)):
                    lfp[round(at_s * RATE_HZ) :][:length] += snippets[index][:, None] * shape
            parts.append(lfp)
        truth = np.column_stack([starts_s, starts_s + length / RATE_HZ])
        title = f"{name}, {channels} ch, size {size:g}, every {every_s:g} s"
        yield Case("mouse", title, *parts, truth, truth)


def planted_rat(
    source: np.ndarray, half: int, count: int, peaks_uv: tuple[int, ...], channels: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """The Kloosterman lab's ripples in `source`, and their spans. A third channel has their
    sharp waves."""
    rng = np.random.default_rng(half)
    starts_s = 2 + 1.5 * np.arange(count) + rng.uniform(0, 0.7, count)
    lfp = real_lfp.half_of(source, half, 1.5 * count + 3, channels)
    shapes = real_lfp.sharp_wave_ripples()[half::2]
    lfp = real_lfp.plant(lfp, starts_s, rng.choice(peaks_uv, count), shapes, rng)
    return lfp, np.column_stack([starts_s, starts_s + real_lfp.RIPPLE_LENGTH / RATE_HZ])


def rat_cases(judged_count: int = 200) -> Iterator[Case]:
    """In hc-2's LFP, whose ripple band has 10 µV of noise. The artefacts are made up."""
    if not real_lfp.FOLDER.is_dir():
        return
    noisy = real_lfp.background("noisy")
    quiet = real_lfp.without_bursts(noisy)
    for name, source, peaks_uv in (
        ("quiet", quiet, PEAKS_UV),
        ("quiet, small ripples", quiet, (35, 50, 70)),
        ("quiet, large ripples", quiet, LARGE_PEAKS_UV),
        ("real chewing", noisy, PEAKS_UV),
        ("artefacts that fit did not see", quiet, PEAKS_UV),
        ("bumps that fit did not see", quiet, PEAKS_UV),
    ):
        fitted = planted_rat(source, 0, 100, peaks_uv)[0]
        judged, truth = planted_rat(source, 1, judged_count, peaks_uv)
        if name.startswith("artefacts"):
            kinds = real_lfp.artefacts(len(judged) // 6, 2).values()
            hum_last = np.vstack(list(kinds)[::-1])
            judged[len(judged) - len(hum_last) :] += hum_last
        if name.startswith("bumps"):
            judged += real_lfp.artefacts(*judged.shape)["round bumps"]
        yield Case("rat", name, fitted, judged, truth, truth)


def radiatum_case(judged_count: int = 200) -> Case:
    """The large ripples of `rat_cases`, with their real sharp waves on a third channel.

    Those of smaller ripples are lost in this background's theta, and `fit` declines them.
    """
    quiet = real_lfp.without_bursts(real_lfp.background("noisy"))
    fitted = planted_rat(quiet, 0, 100, LARGE_PEAKS_UV, 3)[0]
    judged, truth = planted_rat(quiet, 1, judged_count, LARGE_PEAKS_UV, 3)
    return Case("rat", "ripples with sharp waves", fitted, judged, truth, truth)


def empty_cases(folder: Path) -> Iterator[Case]:
    """LFP in which nothing is planted, so that every detection counts as false."""
    sources = {} if (theta := theta_lfp(folder)) is None else {"theta (Jadhav)": theta}
    if real_lfp.FOLDER.is_dir():
        sources["theta (bycycle)"] = real_lfp.background("theta")
        sources["hc-2, with chewing"] = real_lfp.background("noisy")
    sources["white noise"] = np.random.default_rng(0).normal(0, 30, 300 * RATE_HZ)
    for name, lfp in sources.items():
        yield Case("none", name, *np.array_split(lfp[:, None], 2), *np.zeros((2, 0, 2)))


def fra_cases(folder: Path) -> Iterator[Case]:
    """Each half judged by a fit to the other. The truth is the offline detector's, above z = 4."""
    if not (paths := _files(folder, [f"fraeeg05-6-{tetrode}.mat" for tetrode in FRA_TETRODES])):
        return
    lfp = np.column_stack([_struct(path, "eeg").data[: FRA_S * RATE_HZ] for path in paths])
    halves = np.array_split(lfp.astype(float), 2)
    for name, (fitted, judged) in (("second half", halves), ("first half", halves[::-1])):
        ripples = offline_ripples(judged, RATE_HZ)
        yield Case("Fra", name, fitted, judged, ripples[ripples[:, 2] > 4, :2], ripples[:, :2])


def _files(folder: Path, names: list[str]) -> list[Path]:
    """Files of these names that lie together anywhere below `folder`; none if there are not all."""
    for first in sorted(folder.rglob(names[0])):
        paths = [first.with_name(name) for name in names]
        if all(path.exists() for path in paths):
            return paths
    return []


def _struct(path: Path, name: str):
    """The last struct of a nest of MATLAB cells."""
    found = io.loadmat(path, squeeze_me=True, struct_as_record=False)[name]
    while isinstance(found, np.ndarray):
        found = found.ravel()[-1]
    return found
