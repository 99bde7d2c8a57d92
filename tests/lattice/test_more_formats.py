"""The formats without a signature, NumPy's variants, Grid's records, and damage to a file of any format."""

import gzip
import io
import struct

import gauge_writers as writers
import h5py
import numpy as np
import pytest
from gauge_writers import random_field

from probetrace import InputError
from probetrace.lattice import GaugeField, read_gauge
from probetrace.lattice.formats.spinor_files import read_spinors

FIELD = random_field((2, 4, 6, 8), 3, spread=0.3)
ORDER = [3, 0, 1, 2]


def openqcd(field):
    links = []
    for t, *space in np.ndindex(*np.array(field.shape)[ORDER]):
        for mu in ORDER * ((t + sum(space)) % 2):
            here = np.array([*space, t])
            links += [field.links[(mu, *here)], field.links[(mu, *(here - np.eye(4, dtype=int)[mu]))]]
    return struct.pack("<4id", *np.array(field.shape)[ORDER], 3 * field.plaquette()) + np.array(links, "<c16").tobytes()


def ddalphaamg(field):
    links = [field.links[::-1, x, y, z, t] for t, z, y, x in np.ndindex(field.shape[::-1])]
    return struct.pack("<4id", *field.shape[::-1], 3 * field.plaquette()) + np.array(links, "<c16").tobytes()


def hirep(field):
    links = [field.links[ORDER, x, y, z, t] for t, x, y, z in np.ndindex(*np.array(field.shape)[ORDER])]
    return struct.pack(">5id", 3, *np.array(field.shape)[ORDER], field.plaquette()) + np.array(links, ">c16").tobytes()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def grid(field):
    extents = "".join(f"\n <elem>{each}</elem>" for each in field.shape)
    xml = f"<dimension>{extents}</dimension><plaquette>{field.plaquette():.12f}</plaquette><link_trace>0</link_trace>"
    head = writers.lime_record("grid-format", f"{xml}<floating_point>IEEE64LITTLE</floating_point>".encode())
    return head + writers.lime_record("scidac-binary-data", writers.payload(field, "<f8"))


def scrambled(field):
    """In a random gauge, where only the right order of the axes is smooth."""
    return field.transformed(writers.random_unitary(np.random.default_rng(1), field.shape, 3))


NEW = {
    "openQCD": openqcd,
    "DDalphaAMG": ddalphaamg,
    "HiRep": hirep,
    "Grid": grid,
    "npy": lambda field: npy(field.links),
    "PyQUDA": lambda field: npy(field.links.transpose(0, 4, 3, 2, 1, 5, 6)),
    "gzip": lambda field: gzip.compress(npy(field.links), mtime=0),
}


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("kind", NEW)
def test_the_links_come_back(tmp_path, kind, is_open):
    links = scrambled(FIELD).links.copy()
    links[3, :, :, :, -1] *= not is_open
    (tmp_path / "file").write_bytes(NEW[kind](GaugeField(links)))
    found = read_gauge(tmp_path / "file")
    assert np.array_equal(found.links, links)
    assert found.is_open == is_open


def test_u1_links_need_no_colour_axes(tmp_path):
    field = random_field((4, 6), 1)
    np.save(tmp_path / "links.npy", [field.links[..., 0, 0]] * 3)
    assert np.array_equal(read_gauge(tmp_path / "links.npy", 2).links, field.links)


@pytest.mark.parametrize(
    ("name", "plaquette"),
    [("openqcd_periodic", 0.001669681144), ("hirep_periodic", 0.001669681144), ("ddalphaamg_4444", 0.595565289703)],
)
def test_public_files(public_data, name, plaquette):
    assert read_gauge(public_data / "gauge" / name).plaquette() == pytest.approx(plaquette, abs=1e-11)


def test_complex_numbers_as_a_compound(tmp_path):
    with h5py.File(tmp_path / "solutions.h5", "w") as file:
        file["solutions"] = np.array([(1, 2), (3, -4)], [("re", "f8"), ("im", "f8")])
    assert read_spinors(tmp_path / "solutions.h5").tolist() == [1 + 2j, 3 - 4j]


@pytest.mark.parametrize("kind", [*NEW, "nersc", "milc", "lime"])
def test_a_damaged_file_is_refused_by_name_or_gives_the_same_links(tmp_path, kind):
    field, random, path = (
        scrambled(random_field((2, 2, 2, 4), 3, spread=0.1)),
        np.random.default_rng(0),
        tmp_path / "file",
    )
    clean, refused = (NEW.get(kind) or getattr(writers, kind))(field), 0
    absurd = [struct.pack(order + "i", each) for order in "<>" for each in (2**31 - 1, -1, 0, 60_000)] + [b"99999999"]
    for trial in range(120):
        data, place = bytearray(clean), int(random.integers(400 if trial % 2 else len(clean)))
        patch = [random.bytes(4), absurd[random.integers(len(absurd))], b""][trial % 3]
        place -= place % 4
        data[place : place + (len(patch) or int(random.integers(1, len(clean))))] = patch
        path.write_bytes(data)
        try:
            links = read_gauge(path).links
        except InputError as failure:
            refused += str(path) in str(failure) or pytest.fail(f"no file is named: {failure}")
        else:
            # A format without a checksum cannot show a change in a number's last digits.
            np.testing.assert_allclose(links, field.links, atol=2e-4)
    assert refused > 50
