"""`oe-replay decode`: find the events in a recording or a features file."""

import argparse
from pathlib import Path
from typing import Any

from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._analysis.decoding.results import Decode, refuse_results
from oe_replay_plugin._analysis.detectors.comparison import PUBLISHED, comparison_detector
from oe_replay_plugin._config import Config, override
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._model.storage import load_model
from oe_replay_plugin._recordings import open_input

from .options import add_select, config_for


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="a recording, or a features file (.npz)")
    add("--model", metavar="MODEL.npz|paper", help="what `fit` wrote, or the paper's true model")
    add("--learn", action="store_true", help="refit as the data go by, from --model or from none")
    add("--config", type=Path, metavar="TOML", help="by default the model's own tables, no rules")
    add_select(parser)
    add("--start", type=float, metavar="S", help="where to begin; times are not shifted")
    add("--stop", type=float, metavar="S", help="where to end")
    add("--threshold", type=float, metavar="P", help="an event starts when P(replay) passes this")
    add("--min-duration", type=float, metavar="MS", help="and is confirmed after this long")
    add("--smooth", action="store_true", help="also give the probabilities in hindsight")
    add("--use", metavar="both|lfp|spikes", help="which signals count as evidence")
    add("--particles", type=int, metavar="N", help="50 by default")
    add("--seed", type=int, metavar="N", help="for resampling, controls and trajectories")
    add("--log", type=Path, metavar="LOG", help="the live log that goes with the recording")
    add(
        "--detector",
        default="model",
        metavar="|".join(["model", *PUBLISHED]),
        help="a comparison detector in place of the model; --threshold is then in its own unit",
    )
    add("--force", action="store_true", help="replace an earlier decode in DIR")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="where to write")


def run(args: argparse.Namespace) -> None:
    refuse_results(args.output, args.force)
    detector = None
    if args.detector.strip().lower() != "model":
        detector = comparison_detector(args.detector, args.threshold, args.min_duration)
        args.threshold = args.min_duration = None
    model = load_model(args.model) if args.model else None
    config = _config(args, model)
    decoded = decode(
        open_input(args.input, config),
        model,
        config,
        args.output,
        start_s=args.start,
        stop_s=args.stop,
        smooth=args.smooth,
        log=args.log,
        detector=detector,
        force=args.force,
        progress=True,
        learn=getattr(args, "learn", False),
        input_name=str(args.input.absolute()),
    )
    print(summary(decoded))


def _config(args: argparse.Namespace, model: Model | None) -> Config:
    """The config with the flags laid over it. A table that neither sets is left to the model."""
    return override(
        config_for(args, model),
        decoder={"use": args.use, "particles": args.particles, "seed": args.seed},
        events={"threshold": args.threshold, "min_duration_ms": args.min_duration},
    )


def summary(decoded: Decode) -> str:
    """A few lines on what was found."""
    info, events = decoded.info, decoded.events
    per_minute = 60 * len(events) / info["duration_s"]
    lines = [f"Note: {note}" for note in info["notes"]]
    lines += [f"Warning: {warning}" for warning in info.get("warnings", ())]
    lines.append(f"Events: {len(events)} in {info['duration_s']:.1f} s ({per_minute:.1f} a minute)")
    if "kind" in events and len(events):
        lines[-1] += ": " + _counts(events.kind)
    if decoded.stimuli is not None:
        for rule in decoded.config.rules:
            outcomes = decoded.stimuli.outcome[decoded.stimuli.rule == rule.name]
            lines.append(f"Rule '{rule.name}': {_counts(outcomes) or 'no decisions'}")
    lines.append(f"Steps with bad data: {info['bad_share']:.2%}")
    if info.get("blind_s"):
        lines[-1] += f"; blind for {info['blind_s']:.1f} s"
    if info["blanked_share"] and decoded.stimuli is not None:  # else it is the filters settling
        lines[-1] += f"; blanked after stimuli: {info['blanked_share']:.2%}"
    if models := info.get("models"):
        lines.append(f"Models: {len(models)}. The last is {decoded.folder / models[-1]['file']}")
    lines.append(f"Wrote {', '.join(info['files'])} and decode.json in {decoded.folder}")
    return "\n".join(lines)


def _counts(words: Any) -> str:
    return ", ".join(f"{word} {count}" for word, count in words.value_counts().items())
