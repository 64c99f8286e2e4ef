"""The `[track]` that `init` proposes, and the pictures of `init` and `fit`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image
from matplotlib.collections import LineCollection
from matplotlib.text import Text

from oe_replay_plugin._analysis import track_picture
from oe_replay_plugin._analysis.track_picture import TrackView, draw_track, write_picture
from oe_replay_plugin._cli import fit as fit_command
from oe_replay_plugin._cli import main
from oe_replay_plugin._config import Config, load_config, parse_config
from oe_replay_plugin._config.rig import RegionConfig
from oe_replay_plugin._features import Features
from oe_replay_plugin._model.paper import paper_model
from oe_replay_plugin._model.storage import load_model
from oe_replay_plugin._model.track import Track, build_track
from oe_replay_plugin._proposal import propose, route
from oe_replay_plugin._proposal.route import Route, read_route
from oe_replay_plugin._recordings import ArrayRecording, write_recording
from tests.helpers.track_shapes import MAZES, W, branching, errors_cm, explore, forage, ring_grid

RATE = 1500
NAMES, UNITS = ["CH1", "ADC1", "ADC2"], ["uV", "V", "V"]
ADC = {"position": {"source": "adc", "channels": [2, 3]}}
W_TRACK = build_track(W, np.zeros((0, 2)))
Y_PATH = explore(MAZES["y"], 150, 1)


def recording(position_cm):
    volts = np.nan_to_num(position_cm.T / 100, nan=-5).repeat(RATE // 30, axis=1)
    lfp = np.random.default_rng(0).normal(0, 50, (1, volts.shape[1]))
    return ArrayRecording(np.vstack([lfp, volts]), RATE, NAMES, None, UNITS)


@pytest.fixture
def rat(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = recording(Y_PATH)
    layout = {"channel_names": NAMES, "bit_volts": source.bit_volts, "units": UNITS}
    Path("mine.toml").write_text('[position]\nsource = "adc"\nchannels = [2, 3]\n')
    return str(write_recording(tmp_path / "rat", [source.data], sample_rate=RATE, **layout))


def assert_is_the_y(config):
    track, true = (build_track(c, np.zeros((0, 2))) for c in (config.track, MAZES["y"]))
    assert branching(track) == branching(true) and errors_cm(track, true)[0].max() < 5
    return track


@pytest.mark.slow
def test_init_proposes_a_y_with_its_arms_and_draws_it(rat, capsys):
    assert main(["init", rat, "--config", "mine.toml"]) == 0
    printed, text = capsys.readouterr().out, Path("replay.toml").read_text("utf-8")
    assert "Wrote replay.track.png" in printed and "1 junction and 3 dead ends" in printed
    assert image.imread("replay.track.png").ndim == 3
    assert load_config("replay.toml").regions == ()
    suggested = r'# (\[\[regions\]\]\n)# (name = "arm .*\n)# '
    Path("replay.toml").write_text(re.sub(suggested, r"\1\2", text), "utf-8")
    config = load_config("replay.toml")
    track = assert_is_the_y(config)
    middles = [track.centres_cm[track.region(arm)].mean(axis=0) for arm in config.regions]
    np.testing.assert_allclose(middles, [(0, -20), (-48, 36), (48, 36)], atol=4)


@pytest.mark.slow
def test_a_position_file_serves_too_and_a_missing_one_is_only_reported(rat, capsys):
    Path("mine.toml").write_text('[position_file]\npath = "xy.csv"\ncm_per_pixel = 0.5\n')
    assert main(["init", rat, "--config", "mine.toml", "-o", "a.toml"]) == 0
    assert re.search("Check: track.shape: .*xy.csv does not exist", capsys.readouterr().out)
    rows = np.column_stack([np.arange(len(Y_PATH)) / 30, 2 * Y_PATH])
    np.savetxt("xy.csv", rows, "%.3f", ",", header="time,x,y", comments="")
    assert main(["init", rat, "--config", "mine.toml", "-o", "b.toml", "--picture", "p.png"]) == 0
    assert_is_the_y(load_config("b.toml"))
    assert [path.name for path in Path().glob("*.png")] == ["p.png"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("position", "shape"),
    [
        (explore(MAZES["line"], 90, 0), "line"),
        (forage(60, 300, 0), "grid"),
        (explore(W, 14, 0), None),
        (np.full((300, 2), np.nan), None),
    ],
)
def test_other_shapes_are_proposed_only_when_they_are_clear(position, shape):
    proposal = propose(recording(position), parse_config(ADC))
    assert proposal.tables.get("track") == (shape and {"shape": shape})
    assert proposal.reasons["track.shape"]


@pytest.mark.slow
def test_the_users_track_is_kept():
    def proposed(**keys):
        return propose(recording(Y_PATH), parse_config(ADC | {"track": keys}))

    own = W.model_dump(exclude_unset=True)
    assert proposed(**own).tables["track"] == own
    line = proposed(shape="line")
    assert line.tables["track"] == {"shape": "line"} and "straight track" in line.warnings[-1]
    keys = proposed(bin_cm=5, edge_spacing_cm=2).tables["track"]
    assert (keys["shape"], keys["bin_cm"], keys["edge_spacing_cm"]) == ("graph", 5, 2)


def test_adc_position_is_scaled_as_the_node_scales_it():
    position = Y_PATH[:600].copy()
    position[300:330] = np.nan
    tables = {"position": ADC["position"] | {"cm_per_volt": 50, "zero_volts": -1}}
    read = read_route(recording(position), parse_config(tables))
    frames = np.floor(read.times_s * 30 + 1e-6).astype(int)
    np.testing.assert_allclose(read.position, position[frames] / 2 + 50, atol=1e-3)
    assert read.seconds == pytest.approx(20, abs=0.1)


class Day(ArrayRecording):
    """The animal sits still but for ten minutes from the 20,000th second on."""

    reads = 0

    def __init__(self):
        super().__init__(np.zeros((3, 1)), RATE, NAMES, None, UNITS)
        self.sample_count, self.volts = 8 * 3600 * RATE, explore(W, 600, 0) / 100

    def read(self, start, stop):
        self.reads += 1
        assert stop - start < 100
        frame = min(max(start * 30 // RATE - 20_000 * 30, 0), len(self.volts) - 1)
        return np.append(0, self.volts[frame])[:, None].repeat(stop - start, axis=1)


@pytest.mark.slow
def test_of_a_long_recording_a_bounded_part_with_the_running_is_read():
    read = read_route(day := Day(), parse_config(ADC))
    assert day.reads < 45_000 and read.seconds == pytest.approx(route.MOST_SECONDS, abs=1)
    assert np.sum(abs(read.times_s - 20_300) < 300) > 0.85 * 600 * 20


def test_a_slow_disk_is_not_waited_for(monkeypatch):
    day = Day()
    monkeypatch.setattr(route.time, "monotonic", lambda: day.reads * 0.01)
    assert 60 < read_route(day, parse_config(ADC)).seconds < 90


def test_coverage_counts_running_on_the_track_and_nothing_else():
    run = np.arange(0, 60, 20 / 30)  # 3 s at 20 cm/s
    x = np.concatenate([np.zeros(300), run, np.full(300, 60), 200 + run])
    x[100], x[500:510] = 80, np.nan
    seconds = Route(np.arange(len(x)) / 30, x[:, None]).running_s(Track.line(0, 90, 3), Config())
    np.testing.assert_allclose(seconds[1:19], 0.15, atol=0.02)
    assert seconds.sum() == pytest.approx(3, abs=0.4) and not seconds[21:].any()


def test_numbers_regions_and_unvisited_bins_are_drawn_where_they_are():
    running_s = np.where(W_TRACK.bin_edge == 4, 0.0, 1.0)
    left = RegionConfig(name="left", edges=(2,))
    axes = draw_track(TrackView(W_TRACK, "W", [left], None, running_s)).axes[0]
    texts = {(text.get_text(), *text.get_position()) for text in axes.texts}
    assert {("2", 0, 45), ("4", 80, 45), ("3", 0, 0), ("1", 40, 90)} <= texts
    region, bins = (item for item in axes.collections if isinstance(item, LineCollection))
    corners = np.vstack(region.get_segments())
    np.testing.assert_allclose([corners.min(0), corners.max(0)], [(0, 0), (0, 90)], atol=1e-9)
    red = bins.get_colors()[:, 0] > 2 * bins.get_colors()[:, 2]
    np.testing.assert_array_equal(red, np.mean(bins.get_segments(), axis=1)[:, 0] == 80)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("track", [W_TRACK, ring_grid(), Track.line(0, 2, 3)])
def test_odd_names_and_data_are_drawn_as_they_are(track, tmp_path):
    name = r"$\nope{$ _腕"
    regions = [RegionConfig(name=name, box_cm=(0, -1, 9, 9)), RegionConfig(name="_", edges=(9,))]
    view = TrackView(track, name, regions, np.full((5, 1), np.nan), np.zeros(track.n_bins))
    assert write_picture(view, tmp_path / "a.png", force=False)[0]
    texts = [text.get_text() for text in draw_track(view).legends[0].findobj(Text)]
    assert f"“{name}”" in texts and "“_” is not on this track" in texts


@pytest.mark.slow
def test_only_our_own_picture_is_replaced_unasked(tmp_path, monkeypatch):
    path, view = tmp_path / "a.png", TrackView(W_TRACK, "W")
    image.imsave(path, np.zeros((2, 2)))
    theirs = path.read_bytes()
    written, text = write_picture(view, path, force=False)
    assert not written and "--force" in text and path.read_bytes() == theirs
    assert write_picture(view, path, force=True)[0]
    first = path.read_bytes()
    assert write_picture(replace(view, title="again"), path, force=False)[0]
    assert (second := path.read_bytes()) != first

    def fill_the_disk(self, data):
        self.write_text("half")
        raise OSError("No space left")

    monkeypatch.setattr(track_picture.Path, "write_bytes", fill_the_disk)
    assert "No space left" in write_picture(view, path, force=True)[1]
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == second


@pytest.mark.slow
@pytest.mark.parametrize("path_cm", [None, [[0, 0], [9, 0]], [[0], [1, 2]], "damaged"])
def test_fit_draws_its_model_and_keeps_it_if_that_fails(path_cm, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = replace(paper_model(), diagnostics={"path_cm": path_cm})
    monkeypatch.setattr(fit_command, "open_input", lambda *_: Features())
    monkeypatch.setattr(fit_command, "fit", lambda *_, **__: model)
    monkeypatch.setattr(fit_command, "summary", lambda _: [])
    assert main(["fit", "in.npz", "-o", "a.npz"]) == 0
    assert "Wrote a.track.png" in capsys.readouterr().out and Path("a.track.png").is_file()
    assert main(["fit", "in.npz", "-o", "b.npz", "--picture", "a.npz/b.png"]) == 0
    assert "Warning: The track's picture" in capsys.readouterr().out and load_model("b.npz").track


@pytest.mark.parametrize("words", ["init rat", "fit rat -o m.npz", "doctor"])
def test_a_picture_that_is_no_png_is_refused_before_any_work(words, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*words.split(), "--picture", "notes.txt", "--force"]) == 2
    assert "not a .png" in capsys.readouterr().err
    assert main([*words.split(), "--picture", "a.png", "--config", "a.png"]) == 2
    assert "also an input" in capsys.readouterr().err
