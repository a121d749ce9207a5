"""ISHNE Holter files (Badilini 1998), a block at a time.

ecgdatakit holds a whole file as floats, which is 8 GB for a day of 12 leads. So the few numbers that locate
and scale the samples are unpacked here, and the tests check them against that library.
"""

import binascii
import struct
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesecg.io.source import Channel, Source

HEADER_BYTES, MOST_LEADS, LEAD_FAULT = 522, 12, -32768
# By the standard's codes, from 2. Codes 0 and 1 are unknown and generic leads.
_LEADS = ("X", "Y", "Z", "I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
_NAMES = dict(enumerate((*_LEADS, "ES", "AS", "AI"), 2))


def open_ishne(path: Path) -> Source:
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if len(header) < HEADER_BYTES:
            raise ValueError("it is truncated: it ends inside its ISHNE header")
        checksum, notes, promised = struct.unpack_from("<Hii", header, 8)
        count, *codes = struct.unpack_from("<13h", header, 156)
        nanovolts = np.array(struct.unpack_from("<12h", header, 206))
        (fs,) = struct.unpack_from("<h", header, 272)
        offset = HEADER_BYTES + notes
        if not (0 < count <= MOST_LEADS and fs > 0 and HEADER_BYTES <= offset < size):
            raise ValueError("its ISHNE header is damaged, or the file is truncated")
        computed = binascii.crc_hqx(header[10:] + file.read(min(notes, 1 << 24)), 0xFFFF)
    length = (size - offset) // (2 * count)
    if promised > length and promised not in (length * count, size - offset):  # writers differ on its unit
        raise ValueError(f"it is truncated: it holds {length:,} samples, and its header states {promised:,}")
    if checksum not in (0, computed, int.from_bytes(computed.to_bytes(2, "big"), "little")):
        warnings.warn("the ISHNE header fails its checksum: it was edited, or is damaged", stacklevel=5)
    if np.any(nanovolts[:count] <= 0):
        warnings.warn("the file does not calibrate every lead: such a lead is in ADC counts", stacklevel=5)
    scales = np.where(nanovolts > 0, nanovolts / 1e6, 1.0)

    def fetch(chosen: Sequence[int], first: int, last: int) -> np.ndarray:
        block = np.fromfile(path, "<i2", (last - first) * count, offset=offset + 2 * count * first)
        counts = block.reshape(-1, count)[:, chosen]
        return np.where(counts == LEAD_FAULT, np.nan, counts * scales[list(chosen)])

    channels = [
        Channel(_NAMES.get(codes[index], ""), "mV" if nanovolts[index] > 0 else "", float(fs), length)
        for index in range(count)
    ]
    return Source(channels, fetch)
