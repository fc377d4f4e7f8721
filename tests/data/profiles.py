"""ICC profiles for tests, and the colours that they should give."""

import struct

import numpy as np

COLORS = np.array([[200, 40, 40], [40, 160, 60], [40, 60, 200], [118, 118, 118]])
# From linear sRGB. Published values, so independent of the code under test.
TO_P3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
TO_ADOBE = np.array([[0.7151, 0.2849, 0], [0, 1, 0], [0, 0.0412, 0.9588]])
TO_2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])
_P3_IN_D50 = [[0.5151, 0.2412, -0.0011], [0.292, 0.6922, 0.0419], [0.1571, 0.0666, 0.7841]]


def linear(colors):
    return np.where(colors < 10.3, colors / 255 / 12.92, ((colors / 255 + 0.055) / 1.055) ** 2.4)


def encoded(light):
    return 255 * np.where(light < 0.00313, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def card(colors, dtype=np.uint8):
    """A square of 32 pixels for each colour, side by side."""
    return np.rint(colors).astype(dtype)[None].repeat(32, 0).repeat(32, 1)


def patches(pixels):
    return np.asarray(pixels, int)[16, 16::32, :3]


def profile(gamma, grey=False):
    """A grey profile, or one with the primaries of Display P3."""

    def fixed(values):
        return struct.pack(">3i", *(round(65536 * value) for value in values))

    curve, white = b"curv" + struct.pack(">IIHH", 0, 1, round(256 * gamma), 0), (0.9642, 1, 0.8249)
    tags = {b"wtpt": b"XYZ \0\0\0\0" + fixed(white)} | ({b"kTRC": curve} if grey else {})
    for name, xyz in zip([] if grey else [b"r", b"g", b"b"], _P3_IN_D50, strict=False):
        tags |= {name + b"XYZ": b"XYZ \0\0\0\0" + fixed(xyz), name + b"TRC": curve}
    table, data, start = struct.pack(">I", len(tags)), b"", 132 + 12 * len(tags)
    for name, value in tags.items():
        table += name + struct.pack(">II", start + len(data), len(value))
        data += value
    header = struct.pack(">III", start + len(data), 0, 0x02100000) + b"mntr"
    header += (b"GRAY" if grey else b"RGB ") + b"XYZ " + bytes(12) + b"acsp" + bytes(28)
    return (header + fixed(white)).ljust(128, b"\0") + table + data


P3_PROFILE, P3_CARD = profile(2), card(255 * (linear(COLORS) @ TO_P3.T) ** 0.5)
