"""The headers of ABF 1 and 2 in one form. pyABF parses them; what it skips or misreads is taken from the bytes."""

import struct
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..optional import library
from ..text import decode_text, file_error
from .epochs import Epoch, Output
from .signals import as_printed

_BLOCK = 512  # bytes
_LONG_HEADER = 6144  # bytes, from ABF 1.6 on
_SECTIONS, _STRINGS = 18, 9  # in the map of ABF 2; the size stated for the strings is that of them all
_FROM_EPOCHS, _FROM_FILE = 1, 2  # where a waveform comes from


class Header(NamedTuple):
    mode: int
    step: float  # ms between the samples of one channel
    offset: int  # bytes before the samples
    dtype: str
    total: int  # samples, of all channels and sweeps
    lengths: list[int]  # of each sweep, in samples of all channels
    names: list[str]
    units: list[str]
    gains: list[float]
    zeros: list[float]
    outputs: list[Output]


def read_header(file: Path) -> Header:
    # Importing pyABF changes how NumPy prints, and the search path.
    search_path = list(sys.path)
    with np.printoptions():
        pyabf = library("pyabf", f"reading {file}", "recordings")
    sys.path[:] = search_path

    with file.open("rb") as stream:
        head = stream.read(_LONG_HEADER)
    is_first = head.startswith(b"ABF ")
    # The extents come first, since pyABF makes room for whatever count it finds.
    for block, size, count in _extents_1(head) if is_first else _extents_2(head):
        if count and (count < 0 or size < 1 or block < 1):
            raise file_error(file, "is damaged: its header states a section that cannot exist")
        if count and (needed := block * _BLOCK + size * count) > (found := file.stat().st_size):
            raise file_error(
                file, f"is truncated or damaged: its header asks for {needed:,} bytes, and it has {found:,}"
            )
    (sweeps,) = struct.unpack_from("<I", head, 16 if is_first else 12)
    if 4 * sweeps > file.stat().st_size:
        raise file_error(file, f"is damaged: its header states {sweeps:,} sweeps")
    abf = pyabf.ABF(str(file), loadData=False)
    return _header_1(file, abf, head) if is_first else _header_2(abf)


def _extents_1(head: bytes) -> list[tuple[int, int, int]]:
    """The first block, the bytes in an entry and the entries of the samples, the tags and the sweeps' lengths."""
    (samples,), (data, tags, tag_count) = struct.unpack_from("<i", head, 10), struct.unpack_from("<3i", head, 40)
    starts, start_count = struct.unpack_from("<2i", head, 92)
    return [(data, 2, samples), (tags, 64, tag_count), (starts, 8, start_count)]


def _extents_2(head: bytes) -> list[tuple[int, int, int]]:
    extents = [struct.unpack_from("<IIq", head, 76 + 16 * rank) for rank in range(_SECTIONS)]
    block, size, count = extents[_STRINGS]
    extents[_STRINGS] = (block, size, 1 if 0 < count <= size else -1)
    return extents


def _header_1(file: Path, abf: Any, head: bytes) -> Header:
    fields, channels = abf._headerV1, abf.channelCount
    if struct.unpack_from("<f", head, 126)[0] not in (0, fields.fADCSampleInterval):
        raise file_error(file, "changes its sampling rate within a sweep, which is not supported")
    inputs, gains = fields.nADCSamplingSeq[:channels], list(abf._dataGain)
    if is_short := fields.lDataSectionPtr * _BLOCK < _LONG_HEADER:
        # pyABF takes samples for the telegraphs of the long header. The short one has a single telegraph.
        is_telegraphed, telegraphed, _, extra = struct.unpack_from("<3hf", head, 262)
        for rank, number in enumerate(inputs):
            gains[rank] *= fields.fTelegraphAdditGain[number] if fields.nTelegraphEnable[number] == 1 else 1
            gains[rank] /= extra if is_telegraphed and number == telegraphed else 1
    lengths = [fields.lNumSamplesPerEpisode] * abf.sweepCount
    if fields.nOperationMode == 1:
        starts = np.fromfile(file, "<i4", 2 * fields.lSynchArraySize, offset=fields.lSynchArrayPtr * _BLOCK)
        lengths = starts[1::2].tolist()
    return Header(
        mode=fields.nOperationMode,
        step=as_printed(fields.fADCSampleInterval) * channels / 1000,
        offset=fields.lDataSectionPtr * _BLOCK + 2 * fields.nNumPointsIgnored,
        dtype="<i2",
        total=abf.dataPointCount,
        lengths=lengths,
        names=[_text(head, 442, 10, number) for number in inputs],
        units=[_text(head, 602, 8, number) for number in inputs],
        gains=gains,
        zeros=abf._dataOffset,
        outputs=[_output_1(fields, head, number, is_short) for number in range(2)],
    )


def _output_1(fields: Any, head: bytes, number: int, is_short: bool) -> Output:
    # pyABF gives the first epoch's level as the holding level.
    unit, holding = _text(head, 1346, 8, number), as_printed(struct.unpack_from("<4f", head, 1394)[number])
    if is_short:
        return Output(unit, holding, False, [], obstacle="the protocols of files before ABF 1.6 are not read")
    columns = [fields.nEpochType, fields.fEpochInitLevel, fields.fEpochLevelInc]
    columns += [fields.lEpochInitDuration, fields.lEpochDurationInc]
    columns += [struct.unpack_from("<20i", head, 2136), struct.unpack_from("<20i", head, 2216)]
    return _output(
        Output(unit, holding, bool(fields.nWaveformEnable[number]), [], bool(fields.nInterEpisodeLevel[number])),
        list(zip(*columns, strict=True))[10 * number : 10 * number + 10],
        fields.nWaveformSource[number],
        has_list=any(struct.unpack_from("<4h", head, 3360)),
        alternates=any(struct.unpack_from("<h", head, 5876)),
    )


def _header_2(abf: Any) -> Header:
    protocol, lengths, is_integer = abf._protocolSection, abf._synchArraySection.lLength, abf._nDataFormat == 0
    if protocol.bEnableFileCompression or abf.dataPointByteSize != (2 if is_integer else 4):
        raise ValueError("its samples are compressed, or of an unknown size")
    if protocol.nOperationMode != 1:
        lengths = [protocol.lNumSamplesPerEpisode] * abf.sweepCount
    return Header(
        mode=protocol.nOperationMode,
        step=as_printed(protocol.fADCSequenceInterval) / 1000,
        offset=abf.dataByteStart,
        dtype="<i2" if is_integer else "<f4",
        total=abf.dataPointCount,
        lengths=lengths,
        names=abf.adcNames,
        units=["" if unit == "?" else unit for unit in abf.adcUnits],
        gains=abf._dataGain if is_integer else [1.0] * abf.channelCount,
        zeros=abf._dataOffset if is_integer else [0.0] * abf.channelCount,
        outputs=[_output_2(abf, rank) for rank in range(len(abf._dacSection.nDACNum))],
    )


def _output_2(abf: Any, rank: int) -> Output:
    outputs, table = abf._dacSection, abf._epochPerDacSection
    columns = [table.nEpochType, table.fEpochInitLevel, table.fEpochLevelInc, table.lEpochInitDuration]
    columns += [table.lEpochDurationInc, table.lEpochPulsePeriod, table.lEpochPulseWidth]
    unit = abf._stringsSection._indexedStrings[outputs.lDACChannelUnitsIndex[rank]]
    holding, is_enabled = as_printed(outputs.fDACHoldingLevel[rank]), bool(outputs.nWaveformEnable[rank])
    return _output(
        Output(unit, holding, is_enabled, [], bool(outputs.nInterEpisodeLevel[rank])),
        [row for owner, *row in zip(table.nDACNum, *columns, strict=True) if owner == outputs.nDACNum[rank]],
        outputs.nWaveformSource[rank],
        has_list=bool(abf._userListSection.nULEnable),
        alternates=bool(abf._protocolSection.nAlternateDACOutputState),
    )


def _output(bare: Output, rows: list[Any], source: int, *, has_list: bool, alternates: bool) -> Output:
    """With its epochs, or with what keeps them from telling its waveform."""
    if has_list or alternates:
        return bare._replace(obstacle=f"its protocol {'has a user list' if has_list else 'alternates outputs'}")
    if not bare.is_enabled or not source:
        return bare
    if source != _FROM_EPOCHS:
        return bare._replace(obstacle=f"it came from {'a stimulus file' if source == _FROM_FILE else 'elsewhere'}")
    return bare._replace(epochs=[Epoch(kind, as_printed(a), as_printed(b), *times) for kind, a, b, *times in rows])


def _text(head: bytes, start: int, width: int, rank: int) -> str:
    """Of an array of strings. pyABF would drop the µ of a unit."""
    return decode_text(head[start + rank * width :][:width].partition(b"\0")[0]).strip()
