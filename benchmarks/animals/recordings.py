"""Public recordings of sorted units and position, found anywhere below a folder.

docs/accuracy.md says where each comes from. A features file with an array `spike_units`, and
beside it a config of the same name for its track, stands for any other animal.
"""

import re
import sys
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
from scipy import io

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from oe_replay_plugin import Features, load_config, load_features
from oe_replay_plugin._config.rig import TrackConfig
from tests.helpers import real_tracks

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Session:
    """One day of one animal.

    Attributes:
        marks: "real", or "made up" where the recording has no amplitudes.
        units: (spikes,) each spike's sorted unit; -1 if it has none.
        fitted, maze: the running that `fit` sees, and the running that it is judged on.
        rests: the other stretches that it is judged on, by name.
    """

    animal: str
    name: str
    marks: str
    features: Features
    units: np.ndarray
    track: TrackConfig
    fitted: Span
    maze: Span
    rests: dict[str, Span]

    @property
    def stretches(self) -> dict[str, Span]:
        return {"maze": self.maze} | self.rests

    def between(self, span: Span) -> tuple[Features, np.ndarray]:
        """The features of a stretch, and their spikes' units."""
        spikes = slice(*np.searchsorted(self.features.spike_times, span))
        return self.features.between(*span), self.units[spikes]

    def with_made_up_marks(self) -> "Session":
        marks = real_tracks.made_up_marks(self.units)
        return replace(self, marks="made up", features=replace(self.features, spike_marks=marks))


def sessions(folder: Path) -> Iterator[Session]:
    """Those below `folder`, and the two mazes of shared/data if it is there."""
    for day in _BON_DAYS:
        for path in folder.rglob(f"bonspikes{day:02}.mat"):
            yield _bon(path, day)
    yield from map(_r050, folder.rglob("R050-2014-04-02-VT1.zip"))
    yield from map(_rat_gps, folder.rglob("83812141.pos"))
    yield from shared_sessions() if real_tracks.FOLDER.is_dir() else ()
    for path in sorted(folder.rglob("*.npz")):
        with np.load(path) as arrays:
            if "spike_units" in arrays:
                yield _other(
                    path, arrays["spike_units"][arrays["spike_times"].argsort(kind="stable")]
                )


def shared_sessions() -> Iterator[Session]:
    for name in ("linear-track", "w-maze"):
        maze = real_tracks.load_maze(name)
        rests = {f"rest {number + 1}": span for number, span in enumerate(maze.rests)}
        parts = (maze.features(), maze.spike_units, maze.track_config, *maze.halves, rests)
        yield Session(name, name, "made up", *parts)


def _joined(
    units: Sequence[tuple[int, int, np.ndarray, np.ndarray]], frames: np.ndarray
) -> tuple[Features, np.ndarray]:
    """From each unit's number, electrode, times and marks, and (frames, 3) time, x and y."""
    numbers, electrodes, times, marks = zip(*units, strict=True)
    counts, order = list(map(len, times)), np.argsort(np.concatenate(times), kind="stable")
    features = Features(
        spike_times=np.concatenate(times)[order],
        spike_electrodes=np.repeat(electrodes, counts)[order],
        spike_marks=np.concatenate(marks)[order],
        position_times=frames[:, 0],
        position=frames[:, 1:3],
    )
    return features, np.repeat(numbers, counts)[order]


def _w_maze(xs_cm: Sequence[float], foot_cm: float, well_cm: float) -> TrackConfig:
    return TrackConfig(
        shape="graph",
        nodes_cm=[(x, y) for y in (well_cm, foot_cm) for x in xs_cm],
        edges=[(1, 4), (4, 3), (3, 0), (4, 5), (5, 2)],
        edge_spacing_cm=(15, 0, 15, 0),
    )


# The epochs of sleep, and the maze as read off a plot. Epochs 2 and 4 are on that maze.
_BON_DAYS = {
    3: ((1, 3, 5), _w_maze((180, 215, 246), 75, 152)),
    8: ((1, 3, 5, 7), _w_maze((183, 219, 250), 76, 154)),
}


def _bon(path: Path, day: int) -> Session:
    sleeps, track = _BON_DAYS[day]
    epochs = sorted((*sleeps, 2, 4))
    with h5py.File(path.with_name(f"bonpos{day:02}.mat")) as file:
        stored = file[file["pos"][()].ravel()[day - 1]][()].ravel()
        frames = {epoch: file[stored[epoch - 1]]["data"][()].T for epoch in epochs}
    cells = io.loadmat(path, squeeze_me=True, struct_as_record=False)["spikes"][-1]
    units = [
        (100 * tetrode + number, tetrode, data[:, 0], data[:, 5:6])
        for epoch in epochs
        for tetrode, on_tetrode in enumerate(cells[epoch - 1])
        for number, cell in enumerate(np.atleast_1d(on_tetrode))
        if (data := np.atleast_2d(getattr(cell, "data", ()))).size
    ]
    spans = {epoch: (frames[epoch][0, 0], frames[epoch][-1, 0]) for epoch in epochs}
    rests = {f"sleep {epoch}": spans[epoch] for epoch in sleeps}
    joined = _joined(units, np.vstack(list(frames.values())))
    return Session("Bon", f"Bon day {day}", "real", *joined, track, spans[2], spans[4], rests)


_NVT = np.dtype(
    {"names": ["us", "xy"], "formats": ["<u8", ("<i4", 2)], "offsets": [6, 1616], "itemsize": 1828}
)
_R050_TRACK = TrackConfig(
    shape="graph",
    nodes_cm=[
        *((123, 165), (123, 15)),
        *((60, 20), (35, 55), (33, 125), (185, 20), (210, 55), (213, 125)),
    ],
    edges=[(0, 1), (1, 2), (2, 3), (3, 4), (1, 5), (5, 6), (6, 7)],
    edge_spacing_cm=(0, 0, 0, 15, 0, 0),
)


def _r050(path: Path) -> Session:
    with zipfile.ZipFile(path) as archive:
        video = np.frombuffer(archive.read(archive.namelist()[0]), _NVT, offset=16384)
    position_cm = np.where(video["xy"] == 0, np.nan, video["xy"] / [2.6853, 2.6169])
    units = []
    for number, file in enumerate(sorted(path.parent.glob("*-TT*t"))):
        stamps = np.frombuffer(file.read_bytes().partition(b"%%ENDHEADER\n")[2], ">u4")
        tetrode = int(file.name.partition("-TT")[2][:2])
        units.append((number, tetrode, stamps / 10_000, np.zeros((len(stamps), 0))))
    joined = _joined(units, np.column_stack([video["us"] / 1e6, position_cm]))
    rests = {"rest 1": (4372.0, 5872.0), "rest 2": (8063.0, 8976.0)}
    halves = (5880.0, 6968.0), (6968.0, 8056.0)
    return Session("R050", "R050", "", *joined, _R050_TRACK, *halves, rests).with_made_up_marks()


def axona_spikes(path: Path, tetrode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, waveforms (spikes, 4, 50) in µV at 48 kHz with the peak upwards, and clusters."""
    spikes = _axona(path.with_suffix(f".{tetrode}"), np.dtype(([("t", ">u4"), ("x", "i1", 50)], 4)))
    gains = dict(re.findall(r"gain_ch_(\d+) (\d+)", path.with_suffix(".set").read_text("latin-1")))
    step_uv = [1.5e6 / 128 / float(gains[str(4 * (tetrode - 1) + wire)]) for wire in range(4)]
    cut = path.with_name(f"{path.stem}_{tetrode}.cut").read_text("latin-1")
    clusters = np.array(cut.partition("Exact_cut_for")[2].partition("\n")[2].split(), int)
    return spikes["t"][:, 0] / 96_000, spikes["x"] * np.array(step_uv)[:, None], clusters


def _axona(path: Path, record: np.dtype) -> np.ndarray:
    body = path.read_bytes().partition(b"data_start")[2].rpartition(b"\r\ndata_end")[0]
    return np.frombuffer(body, record)


def _rat_gps(path: Path) -> Session:
    """Every threshold crossing of the hippocampal tetrodes, sorted or not."""
    units = []
    for tetrode in (n for n in range(5, 9) if path.with_suffix(f".{n}").exists()):
        times, waveforms, clusters = axona_spikes(path, tetrode)
        for cluster in np.unique(clusters):
            own, number = clusters == cluster, 100 * tetrode + cluster if cluster else -1
            units.append((number, tetrode, times[own], waveforms[own].max(2)))
    pixels = _axona(path, np.dtype([("t", ">u4"), ("xy", ">u2", 8)]))["xy"][:, :2]
    position_cm = np.where(pixels == 1023, np.nan, pixels / 3.65)
    joined = _joined(units, np.column_stack([np.arange(len(pixels)) / 50, position_cm]))
    field = TrackConfig(shape="grid")
    return Session("RatGPS", "RatGPS", "real", *joined, field, (0.0, 600.0), (600.0, 1200.0), {})


def _other(path: Path, units: np.ndarray) -> Session:
    """Fitted on its first half, and judged on the second."""
    features, config = load_features(path).without("lfp"), path.with_suffix(".toml")
    track = load_config(config).track if config.exists() else TrackConfig()
    first_s, middle_s, last_s = np.linspace(*features.span, 3)
    halves = (first_s, middle_s), (middle_s, last_s)
    return Session(path.stem, path.stem, "as given", features, units, track, *halves, {})
