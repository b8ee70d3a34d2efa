"""Small files, laid out field by field from each format's description."""

import struct

import numpy as np
from scipy.io import savemat

from ecogscale.readers.registry import open_signal_file

PLAIN = np.random.default_rng(4).normal(0, 40, (4, 800)).round()  # at 200 Hz
LABELS = ["A1", "A2", "A3", "A4"]


def opened(path):
    return open_signal_file(path, lambda labels: np.ones(len(labels), bool))


def assert_holds(file, expected, **tolerance):
    """The whole, and spans that begin and end anywhere."""
    length = expected.shape[1]
    assert file.signal.shape == expected.shape
    for start, stop in ((0, length), (1, 2), (length // 5, length - 7), (length - 1, length)):
        np.testing.assert_allclose(file.signal.read(start, stop), expected[:, start:stop], **tolerance)


def brainvision(folder, data, labels=LABELS, markers="Mk1=Stimulus,S 1,201,1,0\n", **fields):
    homes = dict.fromkeys(("DecimalSymbol", "SkipLines", "SkipColumns"), "ASCII")
    homes |= dict.fromkeys(
        (
            "BinaryFormat",
            "DataOffset",
            "TrailerSize",
            "ChannelOffset",
            "SegmentHeaderSize",
            "UseBigEndianOrder",
        ),
        "Binary",
    )
    fields = {
        "DataFile": "a.eeg",
        "MarkerFile": "a.vmrk",
        "NumberOfChannels": 4,
        "SamplingInterval": 5000,
    } | fields
    text = "Brain Vision Data Exchange Header File Version 1.0\n"
    for section in ("Common", "ASCII", "Binary"):
        text += f"[{section} Infos]\n"
        text += "".join(f"{k}={v}\n" for k, v in fields.items() if homes.get(k, "Common") == section)
    text += "[Channel Infos]\n" + "".join(f"Ch{i}={name},,0.5,uV\n" for i, name in enumerate(labels, 1))
    (folder / "a.vhdr").write_text(text)
    (folder / "a.vmrk").write_text(f"[Marker Infos]\n{markers}")
    (folder / "a.eeg").write_bytes(data)
    return folder / "a.vhdr"


def persyst(folder, more="", channels="A1-Ref=1\nA2-Ref=2\nA3-Ref=3\nA4-Ref=4\n", skip=0, wide=False):
    (folder / "a.dat").write_bytes(b"x" * skip + (PLAIN.T * 2).astype("<i4" if wide else "<i2").tobytes())
    (folder / "a.lay").write_text(
        f"[FileInfo]\nFile=C:\\EEG\\A.DAT\nFileType=Interleaved\nSamplingRate=200\nHeaderLength={skip}\n"
        f"Calibration=0.5\nWaveformCount=4\nDataType={7 * wide}\n[Patient]\nFirst=\nBirthDate=x\n"
        f"[ChannelMap]\n{channels}{more}"
    )
    return folder / "a.lay"


def _put(data, address, content):
    data.extend(bytes(max(0, address + len(content) - len(data))))
    data[address : address + len(content)] = content


def _nihon_block(inputs, values):
    head = bytearray(b"\1TIME")
    _put(head, 26, struct.pack("<HI", 0xC000 | 200, values.shape[1] // 20))
    _put(head, 38, bytes([len(inputs)]) + b"".join(struct.pack("<B9x", code) for code in inputs))
    return head + _nihon_samples(values)


def _nihon_samples(values):
    return np.c_[values.T + 0x8000, np.zeros(values.shape[1])].astype("<u2").tobytes()


def nihon_kohden(folder, inputs=(0, 1, 2, 3), labels=LABELS, controls=((800,),), extended=False):
    """`controls` lists the lengths of each control block's blocks of samples."""
    device = b"EEG-1200A V01.00" if extended else b"EEG-1100C V01.00"
    data, first = bytearray(device), 0
    _put(data, 0x81, device + bytes([len(controls)]))
    _put(data, 0x17FD, b"\0")
    for number, lengths in enumerate(controls):
        control = 0x400 + 0x100 * number
        _put(data, 0x92 + 20 * number, struct.pack("<I", control))
        _put(data, control + 17, bytes([len(lengths)]))
        for i, length in enumerate(lengths):
            _put(data, control + 18 + 20 * i, struct.pack("<I", len(data)))
            part = PLAIN[:, first : first + length]
            data += _nihon_block([0], np.zeros((1, 200))) if extended else _nihon_block(inputs, part)
            first += length
    if extended:
        at = len(data)
        _put(data, 0x3EE, struct.pack("<I", at))
        _put(data, at + 17, struct.pack("<BI", 1, at + 50))
        _put(data, at + 50 + 20, struct.pack("<I", at + 100))
        _put(data, at + 100 + 68, struct.pack("<H2x", len(inputs)))
        data += b"".join(struct.pack("<H8x", code) for code in inputs) + _nihon_samples(PLAIN)
    (folder / "a.EEG").write_bytes(data)
    names = "".join(f"{code:04}={name}\r\n" for code, name in zip(inputs, labels, strict=True))
    (folder / "a.21E").write_text(f"[ELECTRODE]\r\n{names}[SD_DEF]\r\n0000=0000,0000\r\n")
    log = bytearray(device)
    _put(log, 0x91, struct.pack("<BI", 1, 0x400))
    _put(log, 0x92 + 22 * 20, struct.pack("<I", 0x480))
    _put(log, 0x400 + 18, struct.pack("<Bx20s25s", 1, b"WORD", b"000003"))
    _put(log, 0x480 + 18, struct.pack("<Bx24x21s", 1, b"250000"))
    (folder / "a.LOG").write_bytes(log)
    return folder / "a.EEG"


def eeglab(folder, events=(), epochs=1, beside=False, nested=False, labels=LABELS):
    data = PLAIN.astype("<f4").reshape((4, -1, epochs), order="F").squeeze()
    if beside:
        (folder / "a.fdt").write_bytes(data.tobytes("F"))
    fields = {"nbchan": 4.0, "pnts": 800 / epochs, "trials": float(epochs), "srate": 200.0, "xmin": -0.25}
    fields["data"] = "renamed.fdt" if beside else data
    fields["chanlocs"] = np.array([(name, "EEG") for name in labels], [("labels", "O"), ("type", "O")])
    fields["event"] = np.array(list(events), [("type", "O"), ("latency", "O"), ("duration", "O")])
    savemat(folder / "a.set", {"EEG": fields} if nested else fields, appendmat=False)
    return folder / "a.set"
