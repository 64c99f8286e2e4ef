"""The CPU time of `run` on Falcon Outputs, for each second of a recording.

    python benchmarks/falcon.py RECORDING --config TOML --model MODEL.npz [--buffer-ms 23.2]

The stream simulator runs in this process, in step with the client, and its time is not counted.
ZMQ's threads count at both ends, so the sum is a little more than `run` takes. It needs Linux.
"""

import argparse
import contextlib
import math
import socket
import time
from pathlib import Path

import numpy as np
import psutil

from oe_replay_plugin._config import load_config, override
from oe_replay_plugin._live.client.client import Client
from oe_replay_plugin._recordings import open_recording
from sim_stream._stream.server import Server, StreamSettings

WARMING_S = 1.0


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for one in sockets:
            one.bind(("127.0.0.1", 0))
        return [one.getsockname()[1] for one in sockets]


def children_s() -> float:
    return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", type=Path)
    parser.add_argument("--config", type=Path, required=True)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("--buffer-ms", type=float, default=23.2)
    parser.add_argument("--seconds", type=float, default=20.0)
    args = parser.parse_args()
    config = load_config(args.config)
    source = open_recording(args.recording, config.recording)
    events_port, *ports = free_ports(1 + len(source.streams))
    config = override(config, zmq={"falcon_ports": ports, "events_port": events_port})
    settings = StreamSettings(buffer_ms=args.buffer_ms, seconds=args.seconds)
    patient = {"max_lag_s": math.inf, "silence_s": math.inf, "answer_s": math.inf}
    with (
        contextlib.closing(Server(source, config, settings)) as server,
        contextlib.closing(Client(args.config, args.model, config.zmq, **patient)) as client,
    ):
        while not (server.interface.subscribed and client.sender.idle):
            server.answer()
            client.step(1)
        zmq_threads = [
            thread.id
            for thread in psutil.Process().threads()
            if psutil.Process(thread.id).name().startswith("ZMQbg")
        ]

        def others_s() -> np.ndarray:
            threads = (one for one in psutil.Process().threads() if one.id in zmq_threads)
            return np.array([sum(one.user_time + one.system_time for one in threads), children_s()])

        took_s, before_s, first = [], None, 0
        while not server.finished:
            if before_s is None and server.sample >= WARMING_S * source.sample_rate:
                took_s, before_s, first = [], others_s(), server.sample
            taken, spent_s = client.counts.buffers, 0.0
            server.send_buffer()
            while client.counts.buffers == taken or not client.sender.idle:
                server.answer()
                began_s = time.thread_time()
                client.step()
                spent_s += time.thread_time() - began_s
            took_s.append(spent_s)
        seconds = (server.sample - first) / source.sample_rate
        zmq_share, companion_share = (others_s() - before_s) / seconds
        share, (median_ms, slow_ms) = sum(took_s) / seconds, 1000 * np.percentile(took_s, [50, 99])
        client.sender.lower_all()
        while not client.sender.idle:
            server.answer()
            client.step(1)
        print(
            f"{source.channel_count} channels in {len(ports)} stream(s), {seconds:.0f} s in "
            f"buffers of {args.buffer_ms:g} ms; pulses {client.sender.delivered}.\n"
            f"Share of a core: client {share:.1%}, ZMQ's threads at both ends {zmq_share:.1%}, "
            f"companion {companion_share:.1%}; in all {share + zmq_share + companion_share:.1%}.\n"
            f"A buffer: median {median_ms:.2f} ms, 99% within {slow_ms:.2f} ms."
        )


if __name__ == "__main__":
    main()
