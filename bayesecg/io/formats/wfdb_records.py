"""WFDB records through wfdb: local or on PhysioNet, in one segment or many, at one rate or several."""

import posixpath
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import wfdb

from bayesecg.io.channels import VOLTS, voltage
from bayesecg.io.formats.wfdb_headers import Header, read_header
from bayesecg.io.source import Channel, Source

BYTES_A_SAMPLE = {
    "8": 1,
    "80": 1,
    "16": 2,
    "61": 2,
    "160": 2,
    "24": 3,
    "32": 4,
    "212": 1.5,
    "310": 4 / 3,
    "311": 4 / 3,
}


def open_local(header: Path) -> Source:
    """The record of a `.hea` file."""
    return _open(str(header.with_suffix("")), None)


def open_physionet(name: str) -> Source:
    """A record named `DATABASE/RECORD`, or `DATABASE/VERSION/RECORD`."""
    folder, record = posixpath.split(name.strip("/").removesuffix(".hea"))
    if not folder:
        raise ValueError("name a database and a record, as in physionet:mitdb/100")
    try:
        if "." not in folder:  # look the version up once, not for each block
            database, *rest = folder.split("/")
            folder = posixpath.join(database, wfdb.io.download.get_version(database), *rest)
        return _open(record, folder)
    except FileNotFoundError:
        raise ValueError("PhysioNet has no such database or record") from None
    except OSError as error:
        raise ValueError(f"PhysioNet refused, or cannot be reached ({type(error).__name__})") from error


def _open(name: str, folder: str | None) -> Source:
    header = read_header(name, folder)
    if not header.n_sig:
        raise ValueError("it holds no signals")
    if isinstance(header, wfdb.MultiRecord):
        beside = Path(name).parent
        segments = [
            (
                None if part == "~" else read_header(str(beside / part), folder),
                str(beside / part),
                frames,
            )
            for part, frames in zip(header.seg_name, header.seg_len, strict=True)
        ]
    else:
        if len(header.file_name or ()) != header.n_sig:
            raise ValueError(f"its header is truncated: it does not describe all {header.n_sig} signals")
        frames = header.sig_len or wfdb.rdrecord(name, pn_dir=folder, channels=[0], physical=False).sig_len
        segments = [(header, name, frames)]
    if folder is None:
        for segment, path, frames in segments:
            if segment is not None and frames:
                _check_files(segment, Path(path).parent, frames)

    layout = next(segment for segment, _, _ in segments if segment is not None)
    by_name = getattr(header, "layout", "fixed") == "variable"
    if any(segment is not None and frames and not all(segment.calibrated) for segment, _, frames in segments):
        warnings.warn(
            "the record is uncalibrated: its values are ADC counts / 200, with no units", stacklevel=5
        )
    units = [
        _unit(index, layout, [s for s, _, n in segments if s and n], by_name) for index in range(layout.n_sig)
    ]
    frames = sum(frames for _, _, frames in segments)
    channels = [
        Channel(label or "", unit, float(header.fs * each) if header.fs else None, frames * each)
        for label, unit, each in zip(layout.sig_name, units, layout.samps_per_frame, strict=True)
    ]

    def fetch(chosen: Sequence[int], first: int, last: int) -> np.ndarray:
        each = layout.samps_per_frame[chosen[0]]
        low, high = first // each, -(-last // each)
        values, begins = np.full(((high - low) * each, len(chosen)), np.nan), 0
        for segment, path, length in segments:
            start, stop = max(low - begins, 0), min(high - begins, length)
            if segment is not None and start < stop:
                places = _places(segment, layout, chosen, by_name)
                rows = slice((begins + start - low) * each, (begins + stop - low) * each)
                signals = _signals(segment, path, folder, sorted(set(places.values())), start, stop)
                for column, place in places.items():
                    scale = _scale(segment.units[place], units[chosen[column]])
                    values[rows, column] = signals[place] * scale
            begins += length
        return values[first - low * each : last - low * each]

    return Source(channels, fetch, header.origin)


def _places(segment: Any, layout: Any, chosen: Sequence[int], by_name: bool) -> dict[int, int]:
    """For each chosen channel that a segment has: its column in the result, and its place in the segment."""
    if not by_name:
        return dict(enumerate(chosen))
    places = {}
    for column, index in enumerate(chosen):
        name = layout.sig_name[index]
        namesakes = [place for place, other in enumerate(segment.sig_name) if other == name]
        if (rank := layout.sig_name[:index].count(name)) < len(namesakes):
            places[column] = namesakes[rank]
    return places


def _unit(index: int, layout: Header, segments: Sequence[Header], by_name: bool) -> str:
    """A channel's unit: the layout's, unless a segment holds the channel uncalibrated."""
    held = [(segment, _places(segment, layout, [index], by_name).get(0)) for segment in segments]
    units = [segment.units[place] for segment, place in held if place is not None]
    return "" if "" in units else layout.units[index] or "".join(units[:1])


def _signals(
    segment: Any, path: str, folder: str | None, places: list[int], start: int, stop: int
) -> dict[int, Any]:
    if not places:
        return {}
    # wfdb takes no end for a header that states no length, and differences must be summed from the start.
    begin = 0 if "8" in segment.fmt else start
    end = stop if segment.sig_len else None
    record = wfdb.rdrecord(
        path, begin, end, channels=places, pn_dir=folder, smooth_frames=False, physical=False
    )
    record.adc_gain = [segment.adc_gain[place] for place in places]
    record.baseline = [segment.baseline[place] for place in places]
    parts = zip(places, record.dac(expanded=True), record.samps_per_frame, strict=True)
    return {place: signal[(start - begin) * each : (stop - begin) * each] for place, signal, each in parts}


def _scale(units: str, wanted: str) -> float:
    have, want = voltage(units), voltage(wanted)
    return VOLTS[have] / VOLTS[want] if have and want else 1.0


def _check_files(header: Any, folder: Path, frames: int) -> None:
    for name in set(header.file_name) - {"~"}:
        signals = [index for index, file in enumerate(header.file_name) if file == name]
        if not (folder / name).is_file():
            raise ValueError(f"its signal file {name} is missing")
        samples = frames * sum(header.samps_per_frame[index] for index in signals)
        needed = int(samples * BYTES_A_SAMPLE.get(header.fmt[signals[0]], 0)) + (
            header.byte_offset[signals[0]] or 0
        )
        if (size := (folder / name).stat().st_size) < needed:
            raise ValueError(
                f"{name} is truncated: it has {size:,} bytes, and its header promises {needed:,}"
            )
