"""The ZMQ Interface's messages, written out as its source makes them."""

import struct

# JUCE's JSON, with the keys of sendData, sendEvent and sendSpikeEvent in their order.
DATA = [
    b"DATA\x00",
    b'{\r\n  "message_num": 7,\r\n  "type": "data",\r\n  "content": {\r\n    "stream": "simulated",'
    b'\r\n    "channel_num": 0,\r\n    "channel_name": "\\u00b5 1",\r\n    "num_samples": 3,\r\n  '
    b'  "sample_num": 5000000000,\r\n    "sample_rate": 30000.0\r\n  },\r\n  "data_size": 12,\r\n  '
    b'"timestamp": 1700000000123\r\n}',
    struct.pack("<3f", 1.5, -2, 3),
]
TTL = [
    b"EVENT\x00",
    b'{"message_num": 8, "type": "event", "content": {"stream": "simulated", "source_node": 104, '
    b'"type": 3, "sample_num": 12}, "data_size": 10, "timestamp": 1700000000123}',
    b"\x04\x01\x10\x00\x00\x00\x00\x00\x00\x00",
]
SPIKE = [
    b"EVENT\x00",
    b'{"message_num": 9, "type": "spike", "spike": {"stream": "simulated", "source_node": 102, '
    b'"electrode": "Stereotrode 1", "sample_num": 44, "num_channels": 2, "num_samples": 3, '
    b'"sorted_id": 0, "threshold": [-50.0, -50.0]}, "timestamp": 1700000000123}',
    struct.pack("<6f", 0, -120, 5, 0, -80, 7),
]
