"""Random gauge fields, and writers for each file format that share no code with the readers."""

import struct
import zlib

import numpy as np

from probetrace.lattice.fields.field import GaugeField


def random_unitary(rng, shape, colours, spread=None):
    """U(1) or SU(3) matrices: uniform, or exp(i H) with the entries of H of size `spread`."""
    size = (*shape, colours, colours)
    noise = rng.normal(size=size) + 1j * rng.normal(size=size)
    values, vectors = np.linalg.eigh(noise + noise.conj().swapaxes(-1, -2))
    if colours > 1:
        values -= values.mean(-1, keepdims=True)
    phases = np.exp(0.5j * (spread or 20) * values)
    return (vectors * phases[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def random_field(shape, colours, seed=0, spread=None):
    return GaugeField(random_unitary(np.random.default_rng(seed), (len(shape), *shape), colours, spread))


def payload(field, dtype, rows=3):
    sites = [field.links[:, x, y, z, t, :rows] for t, z, y, x in np.ndindex(field.shape[::-1])]
    return np.stack([np.real(sites), np.imag(sites)], axis=-1).astype(dtype).tobytes()


def rotated_xor(words, period):
    total = 0
    for i, word in enumerate(words):
        bits = f"{word:032b}"
        total ^= int(bits[i % period :] + bits[: i % period], 2)
    return total


def nersc(field, dtype=">f8", rows=3, edit=lambda header: header, **overrides):
    data = payload(field, dtype, rows)
    keys = {
        "DATATYPE": "4D_SU3_GAUGE" + "_3x3" * (rows == 3),
        **{f"DIMENSION_{mu + 1}": extent for mu, extent in enumerate(field.shape)},
        "CHECKSUM": f"{sum(np.frombuffer(data, dtype[0] + 'u4').tolist()) % 2**32:x}",
        "PLAQUETTE": f"{field.plaquette():.10f}",
        "LINK_TRACE": f"{field.link_trace():.10f}",
        "FLOATING_POINT": f"IEEE{8 * int(dtype[2])}{'BIG' if dtype[0] == '>' else 'LITTLE'}",
    } | overrides
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items() if value is not None)
    return edit(f"BEGIN_HEADER\n{lines}END_HEADER\n".encode()) + data


def milc(field, order="<", shape=None, site_order=0):
    data = payload(field, order + "f4")
    words = np.frombuffer(data, order + "u4").tolist()
    sums = rotated_xor(words, 29), rotated_xor(words, 31)
    return struct.pack(order + "5i64si2I", 20103, *(shape or field.shape), b"today", site_order, *sums) + data


def lime_record(kind, data):
    return struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(data), kind.encode()) + data + bytes(-len(data) % 8)


def lime(field, dtype=">f8", rows=3, convention="ildg", shape=None):
    """`convention` is "ildg", "scidac", or "bare" for the payload alone."""
    data = payload(field, dtype, rows)
    if convention == "bare":
        return lime_record("ildg-binary-data", data)
    shape = shape or field.shape
    if convention == "ildg":
        extents = "".join(f"<l{axis}> {extent} </l{axis}>" for axis, extent in zip("xyzt", shape, strict=True))
        xml = f"\n<ildgFormat><field>su3gauge</field><precision>{8 * int(dtype[2])}</precision>{extents}</ildgFormat>\0"
        head = lime_record("ildg-format", xml.encode())
    else:
        head = lime_record("scidac-private-file-xml", f"<f><dims>{' '.join(map(str, shape))} </dims></f>".encode())
        precision = "F" if dtype[2] == "4" else "D"
        head += lime_record("scidac-private-record-xml", f"<r><precision>{precision}</precision></r>".encode())
    step = 24 * rows * int(dtype[2])
    crcs = [zlib.crc32(data[start : start + step]) for start in range(0, len(data), step)]
    sums = f"<c><suma>{rotated_xor(crcs, 29):x}</suma><sumb>{rotated_xor(crcs, 31):x}</sumb></c>"
    return head + lime_record(f"{convention}-binary-data", data) + lime_record("scidac-checksum", sums.encode())
