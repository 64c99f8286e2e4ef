"""A real node and its companion, driven as the GUI drives them, with a subscriber."""

from oe_replay_plugin import Controller, load_config, read_log
from oe_replay_plugin._live.monitor.subscriber import Watch
from oe_replay_plugin._live.node.node import Node
from oe_replay_plugin._native.ring import READ, WRITTEN
from tests.helpers.live_rig import wait_for
from tests.helpers.node_files import RATE, buffers_of


class Host:
    """`rises` has the time and the line, from 1, of each rising edge in this acquisition."""

    def __init__(self, recording, config_path, model_path, **options):
        self.recording, self.config = recording, load_config(config_path)
        self._arguments, self._options = (
            (config_path, model_path),
            options | {"channel_names": recording.channel_names},
        )
        self.controller = Controller(self.config)
        self.watch = Watch("127.0.0.1", self.config.live.publish_port)
        self.reload()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.node.close()
        self.watch.close()

    def reload(self):
        count = self.recording.channel_count
        self.node = Node(self, count, RATE, *self._arguments, **self._options)

    def start(self, first_s=0.0):
        self.node.start_acquisition()
        self.first, self.sample, self.rises = round(first_s * RATE), 0, []

    def add_python_event(self, line, state):
        self.rises += [(self.sample / RATE, line + 1)] * state

    def play(self, seconds, size=600):
        start, steps = self.first + self.sample, self.node.pipeline.journal.steps.counters
        for data in buffers_of(self.recording.read(start, start + round(seconds * RATE)), size):
            wait_for(lambda: steps[WRITTEN] - steps[READ] < 1500, "the companion to read")
            self.node.process(data)
            self.sample += size
            self.watch.receive()

    def health(self, condition=lambda health: True):
        """The first one of all that has been played which meets the condition."""

        def met():
            self.watch.receive()
            health = self.watch.health
            fresh = health and self.watch.history and health["time_s"] > self.sample / RATE - 0.01
            return fresh and condition(health) and health

        self.watch.health = {}
        return wait_for(met, "the node's health")

    def logs(self):
        logs = map(read_log, self.config.live.log_dir.glob("*.oelog"))
        return sorted(logs, key=lambda log: log.header["started"])
