"""A recording or a features file as one stream of results."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..config import Config
from ..errors import ReplayError
from ..features import Features
from ..model.replay_model import Model
from ..pipeline import Decoder, Pipeline, Result
from ..progress import progress_bar
from ..recordings import Recording
from ..recordings.playback import play


@dataclass(frozen=True)
class Stretch:
    """The part of an input that is to be decoded.

    Attributes:
        log: the live log that holds the inputs which a recording lacks.
        progress: whether to show a progress bar.
    """

    source: Recording | Features
    start_s: float | None = None
    stop_s: float | None = None
    log: Path | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        start_s = -math.inf if self.start_s is None else self.start_s
        if not start_s < (math.inf if self.stop_s is None else self.stop_s):
            raise ReplayError("--start must be a time before --stop. Give both in seconds.")
        if self.log and isinstance(self.source, Features):
            raise ReplayError("A live log goes with a raw recording. Leave --log out.")

    def features(self) -> Features:
        """The part of a features file."""
        assert isinstance(self.source, Features)
        part = self.source.between(self.start_s, self.stop_s)
        if not (part.has_lfp or part.has_spikes) and (self.start_s, self.stop_s) != (None, None):
            raise ReplayError(
                "No LFP and no spikes lie between --start and --stop: the file runs from "
                "{:.3f} to {:.3f} s.".format(*self.source.span)
            )
        return part

    def run(
        self, model: Model | None, config: Config, details: bool = False
    ) -> tuple[Config, Sequence[int], Iterator[Result]]:
        """The config in force, the numbers of the electrodes, and the results as they come."""
        source, label = self.source, "Decoding" if self.progress else ""
        if isinstance(source, Recording):
            names = source.channel_names
            pipeline = Pipeline(model, config, source.sample_rate, names, details=details)
            results = play(pipeline, source, self.start_s, self.stop_s, self.log, label)
            return pipeline.config, pipeline.electrodes, results
        assert model is not None
        if config.decoder.use == "spikes" and not source.has_spikes:
            raise ReplayError('The data have no spikes. To do without, set decoder.use = "lfp".')
        features = self.features()
        decoder = Decoder.for_features(model, features, config, details)
        return decoder.config, decoder.electrodes, _chunks(decoder, features, label)


def _chunks(decoder: Decoder, features: Features, label: str) -> Iterator[Result]:
    first_s, last_s = features.span
    steps = math.ceil((last_s - first_s) * decoder.model.rate_hz * 1.001) + 2
    with progress_bar(label, steps, bool(label)) as bar:
        for result in decoder.chunks(features):
            yield result
            bar.update(len(result.time))
    yield decoder.finish()
