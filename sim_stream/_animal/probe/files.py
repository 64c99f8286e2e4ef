"""A simulated probe's recording on disk, with its geometry where a real rig would have it."""

import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._files import write_text
from oe_replay_plugin._recordings.base import HEADSTAGE_BIT_VOLTS, Recording
from oe_replay_plugin._recordings.writer import write_recording

from .designs import Design
from .signals import LFP_BAND_EVERY, ProbeSignals

PROBE_FILE = "probe.json"
_STREAM = "ProbeA"
_EDGE_UM = 8  # the GUI counts x from the shank's edge


def write_probe_recording(
    folder: Path, animal: Recording, probe: ProbeSignals, chunks: Iterable[NDArray[np.float32]]
) -> None:
    """A Neuropixels gets the GUI's settings.xml, and another probe a file of probeinterface's."""
    design = probe.design
    fast = slice(animal.channel_count - len(design.lfp_names))
    streams = [f"{_STREAM}-AP", f"{_STREAM}-LFP"] if design.two_bands else [_STREAM]
    oebin = write_recording(
        folder,
        (chunk[fast] for chunk in chunks),
        sample_rate=animal.sample_rate,
        channel_names=animal.channel_names[fast],
        bit_volts=animal.bit_volts[fast],
        units=animal.units[fast],
        stream=streams[0],
    )
    if design.two_bands:
        _add_lfp_band(oebin, animal, probe, streams[1])
    if design.part:
        write_text(oebin.parents[2] / "settings.xml", settings_xml(design, streams))
    else:
        write_text(oebin.parents[2] / PROBE_FILE, _probe_json(design))


def _add_lfp_band(oebin: Path, animal: Recording, probe: ProbeSignals, stream: str) -> None:
    """The writer makes one stream, so this one is written apart and moved in."""
    names, rate = probe.design.lfp_names, int(animal.sample_rate) // LFP_BAND_EVERY
    count = -(-animal.sample_count // LFP_BAND_EVERY)
    with tempfile.TemporaryDirectory(dir=oebin.parents[3], prefix=".") as scratch:
        other = write_recording(
            Path(scratch),
            (probe.lfp_band(at // rate)[:, : count - at] for at in range(0, count, rate)),
            sample_rate=rate,
            channel_names=names,
            bit_volts=[HEADSTAGE_BIT_VOLTS] * len(names),
            units=["uV"] * len(names),
            stream=stream,
        )
        structure, added = (json.loads(one.read_text(encoding="utf-8")) for one in (oebin, other))
        for kind in ("continuous", "events"):
            structure[kind] += added[kind]
            for part in list((other.parent / kind).iterdir()):
                part.rename(oebin.parent / kind / part.name)
        write_text(oebin, json.dumps(structure, indent=2))


def settings_xml(design: Design, streams: list[str]) -> str:
    """As much of the GUI's settings as describes the probe."""
    add, root = ElementTree.SubElement, ElementTree.Element("SETTINGS")
    add(add(root, "INFO"), "VERSION").text = "1.0.1"
    source = {"name": "Neuropix-PXI", "libraryVersion": "2.1.1", "nodeId": "100"}
    processor = add(add(root, "SIGNALCHAIN"), "PROCESSOR", source)
    for stream in streams:
        add(processor, "STREAM", name=stream)
    probe = add(
        add(add(processor, "EDITOR"), "CUSTOM_PARAMETERS"),
        "NP_PROBE",
        {"probe_part_number": design.part, "probe_serial_number": "0", "probe_name": design.name},
    )
    for tag, values in (
        ("CHANNELS", [f"0:{shank}" if design.shanks.any() else "0" for shank in design.shanks]),
        ("ELECTRODE_XPOS", [f"{x + _EDGE_UM:g}" for x in design.x_um]),
        ("ELECTRODE_YPOS", [f"{y:g}" for y in design.y_um]),
    ):
        add(probe, tag, {f"CH{row}": value for row, value in enumerate(values)})
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode") + "\n"


def _probe_json(design: Design) -> str:
    count = len(design.shanks)
    probe = {
        "ndim": 2,
        "si_units": "um",
        "annotations": {"name": design.name},
        "contact_annotations": {},
        "contact_positions": np.column_stack([design.x_um, design.y_um]).tolist(),
        "contact_plane_axes": [[[1.0, 0.0], [0.0, 1.0]]] * count,
        "contact_shapes": ["circle"] * count,
        "contact_shape_params": [{"radius": 6}] * count,
        "device_channel_indices": list(range(count)),
        "shank_ids": [str(shank) for shank in design.shanks],
    }
    return json.dumps({"specification": "probeinterface", "version": "0.3.0", "probes": [probe]})
