"""Recordings of several streams, written byte by byte and apart from the product's writer."""

import json
from dataclasses import dataclass, field

import numpy as np

AP, LFP = "Neuropix-PXI-100.ProbeA-AP", "Neuropix-PXI-100.ProbeA-LFP"
DAQ = "NI-DAQmx-103.PXIe-6341"


@dataclass
class Stream:
    """`steps` is (samples, channels). `ttl` is (sample number, signed line) pairs."""

    name: str
    rate: float
    prefix: str
    steps: np.ndarray
    numbers: np.ndarray
    ttl: list = field(default_factory=list)
    bit_volts: float = 0.195


def sampled(name, prefix, stated_hz, true_hz, span_s, signal, first=0, pulses_s=(), line=1, **more):
    """A device that samples `signal(times)`, in steps, and sees pulses of 20 ms at true times."""
    times_s = np.arange(span_s[0], span_s[1] - 1e-9, 1 / true_hz)
    ttl = [
        (first + int(np.searchsorted(times_s, time_s + delay_s)), sign * line)
        for time_s in pulses_s
        for delay_s, sign in ((0, 1), (0.02, -1))
        if times_s[0] < time_s + delay_s < times_s[-1]
    ]
    steps = np.rint(signal(times_s)).reshape(len(times_s), -1).astype("<i2")
    return Stream(name, stated_hz, prefix, steps, first + np.arange(len(times_s)), ttl, **more)


def write_streams(root, *streams):
    """One recording in the binary format of GUI 1.0."""
    structure = {"GUI version": "1.0.1", "continuous": [], "events": []}
    for stream in streams:
        data, events = root / "continuous" / stream.name, root / "events" / stream.name / "TTL"
        data.mkdir(parents=True)
        events.mkdir(parents=True)
        stream.steps.tofile(data / "continuous.dat")
        np.save(data / "sample_numbers.npy", stream.numbers.astype(np.int64))
        pairs = np.array(sorted(stream.ttl), np.int64).reshape(-1, 2)
        np.save(events / "sample_numbers.npy", pairs[:, 0].copy())
        np.save(events / "states.npy", pairs[:, 1].astype("<i2"))
        unit = "uV" if stream.prefix in ("AP", "LFP", "CH") else "V"
        channels = [
            {"channel_name": f"{stream.prefix}{n}", "bit_volts": stream.bit_volts, "units": unit}
            for n in range(stream.steps.shape[1])
        ]
        shared = {"sample_rate": stream.rate, "stream_name": stream.name.partition(".")[2]}
        structure["continuous"].append(
            {"folder_name": f"{stream.name}/", "num_channels": len(channels), "channels": channels}
            | shared
        )
        structure["events"].append({"folder_name": f"{stream.name}/TTL/"} | shared)
    (root / "structure.oebin").write_text(json.dumps(structure))
    return root
