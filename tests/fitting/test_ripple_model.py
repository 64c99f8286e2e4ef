"""The default design's LFP model on made-up LFP: its band, its size, and the radiatum channel."""

from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin._config import parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.summary import summary
from oe_replay_plugin._model.storage import load_model, model_hash, save_model
from oe_replay_plugin._pipeline import Decoder
from oe_replay_plugin._pipeline.matching import inherit
from tests.helpers.made_up_lfp import RATE_HZ, background, model, with_ripples
from tests.helpers.models import shared_fit

RADIATUM = parse_config({"channels": {"radiatum": 1}})


def triggers(fitted, lfp, rate_hz=RATE_HZ):
    return Decoder(fitted).process(Features(lfp, rate_hz)).events["trigger_s"]


def warnings_of(fitted):
    return [line for line in summary(fitted) if line.startswith("Warning")]


@pytest.mark.slow
@pytest.mark.parametrize("peak_uv", [120, 400, 1200])
def test_a_ripple_of_any_size_is_one_event_and_noise_of_that_size_is_none(peak_uv):
    ripples = with_ripples(background(12, 3), (peak_uv, -0.6 * peak_uv))
    np.testing.assert_allclose(triggers(model(), ripples), np.arange(1, 12) + 0.03, atol=0.03)
    envelope = with_ripples(np.zeros_like(ripples), (peak_uv, peak_uv), hertz=0)
    noise = envelope * np.random.default_rng(peak_uv).normal(size=ripples.shape)
    assert len(triggers(model(), background(12, 3) + noise)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("rate_hz", [1000.0, 2500.0])
def test_the_step_rate_does_not_matter(rate_hz):
    fitted, judged = (
        with_ripples(background(15, seed, rate_hz=rate_hz), rate_hz=rate_hz) for seed in (0, 1)
    )
    found = triggers(shared_fit(Features(fitted, rate_hz)), judged, rate_hz)
    np.testing.assert_allclose(found, np.arange(1, 15) + 0.025, atol=0.012)


@pytest.mark.slow
def test_the_band_is_the_animals_unless_it_is_set():
    slow = Features(with_ripples(background(20, 0), hertz=120))
    fitted, judged = shared_fit(slow), with_ripples(background(10, 1), hertz=120)
    low, high = fitted.config["lfp"]["ripple_band_hz"]
    assert low < 110 and 130 < high < 200 and not warnings_of(fitted)
    assert f"at {low:g}-{high:g} Hz" in " ".join(summary(fitted))
    assert len(triggers(fitted, judged)) == 9
    assert inherit(parse_config({"lfp": {"rate_hz": 1500}}), fitted).lfp.ripple_band_hz[0] == low

    fixed = shared_fit(slow, parse_config({"lfp": {"ripple_band_hz": [150, 250]}}))
    assert fixed.config["lfp"]["ripple_band_hz"] == model().config["lfp"]["ripple_band_hz"]
    assert fixed.config["lfp"]["ripple_band_hz"] == [150, 250]


@pytest.mark.slow
def test_noise_gives_a_warning_and_a_model_that_calls_only_large_ripples():
    fitted = shared_fit(Features(background(40, 0)))
    (warning,) = warnings_of(fitted)
    assert "no clear ripples" in warning and fitted.diagnostics["clear_ripples"] == 0
    assert len(triggers(fitted, 1.3 * background(60, 1))) == 0
    assert len(triggers(fitted, with_ripples(background(10, 1), (300, 200)))) == 9


@pytest.mark.slow
def test_the_chances_of_starting_and_of_staying_take_effect():
    def mean_p(**settings):
        fitted = shared_fit(
            Features(with_ripples(background(12, 0))), parse_config({"fit": settings})
        )
        return Decoder(fitted).process(Features(background(3, 1))).p_replay.mean()

    usual = mean_p(onset_probability=1e-4)
    assert mean_p(onset_probability=1e-5) < usual / 5
    assert mean_p(onset_probability=1e-4, stay_probability=0.8) < usual / 2


def sharp_waves(seed, wave_uv, peak_uv=140):
    """The radiatum's channel, then one with ripples."""
    waves = with_ripples(background(20, seed + 10, 1), [wave_uv], hertz=0)
    return np.hstack([waves, with_ripples(background(20, seed, 1), [peak_uv])])


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_sharp_wave_of_either_sign_counts_for_a_ripple(sign, tmp_path):
    fitted = shared_fit(Features(sharp_waves(0, sign * 400)), RADIATUM)
    assert fitted.lfp.channels == (1,) and not warnings_of(fitted)
    save_model(fitted, tmp_path / "model.npz")
    assert model_hash(load_model(tmp_path / "model.npz")) == model_hash(fitted)
    with_wave, without = (len(triggers(fitted, sharp_waves(1, uv, 50))) for uv in (sign * 400, 0))
    assert with_wave >= 17 and without <= 5
    assert len(triggers(fitted, sharp_waves(1, sign * 400, 0))) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("value", [0.0, 50.0, np.nan])
def test_a_radiatum_channel_that_dies_says_nothing(value):
    fitted, lfp = shared_fit(Features(sharp_waves(0, -400)), RADIATUM), sharp_waves(1, -400)
    lfp[:, 0] = value
    alone = replace(fitted, lfp=replace(fitted.lfp, sharp_wave=None))
    assert len(triggers(fitted, lfp)) == 19
    np.testing.assert_allclose(triggers(fitted, lfp), triggers(alone, lfp), atol=0.002)


def test_a_radiatum_channel_without_sharp_waves_is_named_and_left_out():
    fitted = shared_fit(Features(sharp_waves(0, 0)), RADIATUM)
    assert fitted.lfp.sharp_wave is None and "no sharp wave" in warnings_of(fitted)[0]


@pytest.mark.parametrize(
    ("radiatum", "columns", "named"), [(3, 2, "1 to 2"), ("CH9", 2, "1 to 2"), (1, 1, "only LFP")]
)
def test_a_radiatum_channel_that_cannot_be_is_refused(radiatum, columns, named):
    with pytest.raises(ReplayError, match=named):
        shared_fit(
            Features(background(6, 0, columns)), parse_config({"channels": {"radiatum": radiatum}})
        )
