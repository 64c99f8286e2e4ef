"""A stand-in for the GUI's Falcon Outputs: one for each stream of the source."""

import time
from collections.abc import Collection, Sequence

import flatbuffers
import numpy as np
import zmq
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError, counted
from oe_replay_plugin._live.client.falcon_wire import LINES, Message, Slot
from oe_replay_plugin._live.client.sockets import bind
from oe_replay_plugin._recordings import Recording, TtlEdges
from oe_replay_plugin._recordings.bands import band_of, stream_band
from oe_replay_plugin._recordings.joined import Follower, JoinedRecording
from oe_replay_plugin._recordings.processors import incoming
from oe_replay_plugin._recordings.resampling import latest

from .plugins import STREAM_NAME
from .stimulator import Stimulator


def encode(message: Message) -> bytearray:
    builder = flatbuffers.Builder(message.data.nbytes + message.words.nbytes + 1024)
    vectors = {
        Slot.SAMPLES: builder.CreateNumpyVector(message.data.astype("<f4", copy=False).ravel()),
        Slot.WORDS: builder.CreateNumpyVector(message.words),
        Slot.STREAM: builder.CreateString(message.stream),
    }
    builder.StartObject(len(Slot))
    for slot, offset in vectors.items():
        builder.PrependUOffsetTRelativeSlot(slot, offset, 0)
    builder.PrependUint32Slot(Slot.CHANNELS, len(message.data), 0)
    builder.PrependUint32Slot(Slot.LENGTH, len(message.words), 0)
    builder.PrependInt64Slot(Slot.FIRST_SAMPLE, message.first_sample, 0)
    builder.PrependFloat64Slot(Slot.SENT_S, message.sent_s, 0)
    builder.PrependInt64Slot(Slot.NUMBER, message.number, 0)
    builder.PrependUint32Slot(Slot.RATE, message.sample_rate, 0)
    builder.Finish(builder.EndObject())
    return builder.Output()


def _name(stream: Recording) -> str:
    """As the GUI would call it."""
    name, band = stream.stream_name.rpartition(".")[2] or STREAM_NAME, band_of(stream)
    return f"{stream.clock or 'Probe'}-{band.upper()}" if band and not stream_band(name) else name


class FalconOutput:
    """Publishes one stream on `port`.

    Attributes:
        edges: the (sample number, line, rising) that wait for the next buffer.
        stopped: its source delivers nothing.
    """

    def __init__(self, context: zmq.Context, host: str, port: int, stream: Recording) -> None:
        self.socket = bind(context, zmq.XPUB, host, port)
        self.name, self.stream = _name(stream), stream
        self.subscribed = self.stopped = False
        self.edges: list[tuple[int, int, bool]] = []
        self._number = self._word = 0

    def send(self, data: NDArray[np.float32], first_sample: int, lose: bool) -> None:
        if self.stopped or not data.size:
            return
        words = np.full(data.shape[1], self._word, "<u2")
        for sample, line, rising in sorted(self.edges, key=lambda edge: edge[0]):
            bit = 1 << (line - 1) if line <= LINES else 0
            self._word = self._word | bit if rising else self._word & ~bit
            words[max(sample - first_sample, 0) :] = self._word
        self.edges, self._number = [], self._number + 1
        if not lose:
            timing = first_sample, int(self.stream.sample_rate), time.perf_counter()
            message = Message(self.name, data, words, *timing, self._number)
            self.socket.send(encode(message), copy=False)


class FalconOutputs:
    """Used as a `ZmqInterface` is. With fewer ports than streams, the last streams are not sent."""

    def __init__(
        self, context: zmq.Context, host: str, ports: Sequence[int], source: Recording
    ) -> None:
        if len(ports) > len(source.streams):
            raise ReplayError(
                f"There are {len(ports)} Falcon ports, but {source.path} has "
                f"{counted(len(source.streams), 'stream')}. Give one port for each."
            )
        pairs = zip(ports, source.streams, strict=False)
        self.outputs = [FalconOutput(context, host, port, stream) for port, stream in pairs]
        self.sockets = [output.socket for output in self.outputs]
        self.applications: dict[str, str] = {}
        followers = source.followers if isinstance(source, JoinedRecording) else ()
        self._others = [_Other(*pair) for pair in zip(followers, self.outputs[1:], strict=False)]
        self._sample = self._losses = 0

    @property
    def subscribed(self) -> bool:
        return all(output.subscribed for output in self.outputs)

    def answer(self) -> None:
        for output in self.outputs:
            if output.socket.poll(0):
                output.subscribed |= output.socket.recv()[:1] == b"\1"

    def stimulate(self, sample: int) -> None:
        """Leave an artefact in the other streams too."""
        for other in self._others:
            other.stimulator.trigger(int(other.follower.tie.to_other(sample)))

    def send_ttl(self, source_node: int, sample: int, line: int, rising: bool) -> None:
        self.outputs[0].edges.append((sample, line, rising))

    def send_samples(
        self,
        data: NDArray[np.float32],
        names: Sequence[str],
        first_sample: int,
        sample_rate: float,
        lose: Collection[int] = (),
    ) -> None:
        """Send the source's next (channels, samples). With `lose`, each stream in turn is lost."""
        self._losses += bool(lose)
        lost = self.outputs[self._losses % len(self.outputs)] if lose else None
        main = self.outputs[0]
        main.send(data[: main.stream.channel_count], first_sample, main is lost)
        origin, self._sample = first_sample - self._sample, self._sample + data.shape[1]
        for other in self._others:
            other.send_until(self._sample, origin, other.output is lost)


class _Other:
    """A stream beside the main one, at its own rate."""

    def __init__(self, follower: Follower, output: FalconOutput) -> None:
        self.follower, self.output, self._sent = follower, output, 0
        stream = follower.stream
        headstage = [row for row, unit in enumerate(stream.units) if unit == "uV"]
        self.stimulator = Stimulator(stream.sample_rate, headstage)
        self._edges = incoming(stream.ttl_edges()) if follower.sync_line else TtlEdges.merged()

    def send_until(self, main_stop: int, main_origin: int, lose: bool) -> None:
        """`main_origin` is what the main stream's first sample is called on the wire."""
        tie, first = self.follower.tie, self._sent
        origin = self.follower.stream.first_sample_number
        stop = int(latest(tie.to_other(main_stop - 1))) + 1
        if not tie.pulses:
            origin = round(main_origin * tie.ratio - float(tie.to_other(0)))
            stop = int(latest((main_origin + main_stop - 1) * tie.ratio)) + 1 - origin
        data = self.follower.stream.read(first, stop)
        self.stimulator.apply(data, first)
        self._sent += data.shape[1]
        edges = self._edges.between(first, self._sent)
        self.output.edges += np.c_[
            origin + first + edges.samples, edges.lines, edges.rising
        ].tolist()
        self.output.send(data, origin + first, lose)
