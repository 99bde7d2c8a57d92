import codecs
import re

import gauge_writers as write
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from probetrace.base.errors import InputError
from probetrace.lattice.formats.reading import count_fields, read_gauge

FIELD = write.random_field((2, 3, 4, 2), 3)
WRITERS = [write.nersc, write.milc, write.lime]

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)
fields = st.builds(write.random_field, st.tuples(*[st.integers(2, 3)] * 4), st.just(3), st.integers(0, 1000))
orders, widths, row_counts = st.sampled_from("<>"), st.sampled_from("48"), st.sampled_from([2, 3])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("gauge") / "my field"

    def save(content):
        with path.open("wb") as file:
            file.write(content) if isinstance(content, bytes) else np.save(file, content)
        return path

    return save


def assert_same(found, field, width="8"):
    np.testing.assert_allclose(found.links, field.links, rtol=0, atol=1e-13 if width == "8" else 3e-7)


@seeded
@given(fields, orders, widths, row_counts, st.booleans())
def test_nersc_round_trip(saved, field, order, width, rows, order_is_stated):
    keys = {} if order_is_stated else {"FLOATING_POINT": f"IEEE{8 * int(width)}"}
    assert_same(read_gauge(saved(write.nersc(field, f"{order}f{width}", rows, **keys))), field, width)


@seeded
@given(fields, orders)
def test_milc_round_trip(saved, field, order):
    assert_same(read_gauge(saved(write.milc(field, order))), field, "4")


@seeded
@given(fields, widths, row_counts, st.sampled_from(["ildg", "scidac", "bare"]))
def test_lime_round_trip(saved, field, width, rows, convention):
    path = saved(write.lime(field, f">f{width}", rows, convention))
    assert_same(read_gauge(path, shape=field.shape if convention == "bare" else None), field, width)


@seeded
@given(st.tuples(st.integers(2, 5), st.integers(2, 5)), orders, widths, st.sampled_from("CF"), st.integers(1, 3))
def test_angles_round_trip(saved, shape, order, width, layout, count):
    angles = np.random.default_rng(count).normal(size=(count, 2, *shape)).astype(f"{order}f{width}", order=layout)
    expected = np.exp(1j * angles[-1].astype(float))
    assert count_fields(saved(angles)) == count
    np.testing.assert_array_equal(read_gauge(saved(angles), count - 1).links[..., 0, 0], expected)
    np.testing.assert_array_equal(read_gauge(saved(angles[-1])).links[..., 0, 0], expected)


@pytest.mark.parametrize("field", [FIELD, write.random_field((4, 2), 1)])
def test_complex_links_round_trip(saved, field):
    assert_same(read_gauge(saved(field.links)), field)
    assert_same(read_gauge(saved(np.stack([field.links.conj(), field.links])), index=1), field)


def test_a_file_of_several_fields_needs_an_index(saved):
    path = saved(write.lime(write.random_field((2, 2, 2, 2), 3)) + write.lime(FIELD))
    assert count_fields(path) == 2
    assert read_gauge(path, 0).shape == (2, 2, 2, 2)
    assert_same(read_gauge(path, 1), FIELD)
    assert read_gauge(path, -1).name.endswith("my field[1]")
    with pytest.raises(InputError, match="holds 2 fields"):
        read_gauge(path)
    with pytest.raises(InputError, match="no field 2"):
        read_gauge(path, 2)


@pytest.mark.parametrize(
    "edit",
    [
        lambda header: header.replace(b"\n", b"\r\n"),
        lambda header: header.lower(),
        lambda header: header.replace(b" = ", b"="),
        lambda header: header.replace(b" = ", b"\t=\t ").replace(b"\n", b" \n"),
        lambda header: codecs.BOM_UTF8 + header,
        lambda header: b"\n" + header.replace(b"END", b"\nCREATOR = M\xfcller = me\nCREATOR = you\nEND"),
        lambda header: re.sub(rb"(PLAQUETTE = \S+)", rb"\1D+00", header),
        lambda header: re.sub(rb"(PLAQUETTE = \S+)\d{6}", rb"\1", header),
        lambda header: re.sub(rb"(CHECKSUM|PLAQUETTE|LINK_TRACE).*\n", b"", header),
    ],
)
def test_nersc_headers_as_programs_write_them(saved, edit):
    assert_same(read_gauge(saved(write.nersc(FIELD, edit=edit))), FIELD)


@pytest.mark.parametrize("writer", WRITERS)
def test_one_flipped_bit_fails_the_checksum(saved, writer):
    content = bytearray(writer(FIELD))
    content[len(content) // 2] ^= 1
    with pytest.raises(InputError, match=r"my field: the checksum .* is stated as"):
        read_gauge(saved(bytes(content)))


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kept", [2, 50, 150, 1000, -20])
def test_a_truncated_file_is_refused(saved, writer, kept):
    with pytest.raises(InputError, match=r"my field: .*(truncated|END_HEADER|not a NERSC)"):
        read_gauge(saved(writer(FIELD)[:kept]))


HUGE = (10**4,) * 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"%%MatrixMarket matrix", "not a NERSC, ILDG"),
        (write.nersc(FIELD, PLAQUETTE=0.5), "plaquette is stated as 0.5"),
        (write.nersc(FIELD, LINK_TRACE=1), "link trace is stated as 1"),
        (write.nersc(FIELD, PLAQUETTE="nan"), "not a number"),
        (write.nersc(FIELD, DIMENSION_1=3, DIMENSION_2=2), "plaquette is stated"),
        (write.nersc(FIELD, DIMENSION_1=10**30), "but the file holds"),
        (write.nersc(FIELD, DIMENSION_1=-2, DIMENSION_2=-3), "at least 2"),
        (write.nersc(FIELD, DIMENSION_3=None), "lacks DIMENSION_3"),
        (write.nersc(FIELD, DIMENSION_3="four"), "DIMENSION_3 is 'FOUR'"),
        (write.nersc(FIELD, dimension_3=8), "line 11: DIMENSION_3 is given twice"),
        (write.nersc(FIELD, DATATYPE="4D_SU2_GAUGE"), "DATATYPE is 4D_SU2_GAUGE"),
        (write.nersc(FIELD, FLOATING_POINT="CRAY"), "FLOATING_POINT is CRAY"),
        (write.nersc(FIELD, FLOATING_POINT="IEEE64LITTLE", CHECKSUM=None), "not unitary|NaN"),
        (write.nersc(FIELD) + b"more", "but the file holds"),
        (write.milc(FIELD, shape=HUGE), "but the file holds"),
        (write.milc(FIELD, site_order=1), "natural order"),
        (write.lime(FIELD, shape=HUGE), "but the file holds"),
        (write.lime(FIELD, convention="bare"), r"shape=\(x, y, z, t\)"),
        (write.lime(FIELD).replace(b"su3gauge", b"su2gauge"), "su2gauge"),
        (write.lime(FIELD).replace(b">64<", b">16<"), "precision is '16'"),
        (write.lime_record("xlf-info", b"plaquette = 0.5\n") + write.lime(FIELD), "plaquette is stated as 0.5"),
        (write.lime_record("xlf-info", b""), "no ildg-binary-data"),
        (np.zeros((5, 8, 8)), r"shape \(5, 8, 8\) is not a gauge field"),
        (np.zeros((0, 2, 8, 8)), "not a gauge field"),
        (np.full((2, 4, 4), np.nan), "NaN"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_the_cause(saved, content, cause):
    with pytest.raises(InputError, match=f"my field.*({cause})"):
        read_gauge(saved(content))


def test_a_given_shape_must_agree_with_the_file(saved):
    with pytest.raises(InputError, match="asked for"):
        read_gauge(saved(write.milc(FIELD)), shape=(4, 3, 2, 2))
    with pytest.raises(InputError, match="but the file holds"):
        read_gauge(saved(write.lime(FIELD, convention="bare")), shape=(4, 4, 4, 4))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="absent: No such file"):
        read_gauge(tmp_path / "absent")


def test_a_field_too_large_for_memory_is_refused_unread(saved):
    path = saved(write.milc(FIELD, shape=(256,) * 4))
    with path.open("r+b") as file:
        file.truncate(96 + 288 * 256**4)  # a sparse file
    with pytest.raises(InputError, match=r"256x256x256x256 gauge field.*memory"):
        read_gauge(path)
    path.unlink()


@pytest.mark.parametrize(
    ("name", "shape", "plaquette", "link_trace"),
    [
        ("nersc.l8t4b3360", (8, 8, 8, 4), 0.503866446950, 0.005406083858),
        ("ildg.l8t4b3360", (8, 8, 8, 4), 0.503866446950, 0.005406083858),
        ("lat.sample.l4444", (4, 4, 4, 4), 0.594850158947, 0.646758737419),
        ("lat.sample.l4444.ildg", (4, 4, 4, 4), 0.594850158947, 0.646758737419),
        ("lat.sample.l4444.scidac", (4, 4, 4, 4), 0.594850158947, 0.646758737419),
        ("lat.sample.l6666", (6, 6, 6, 6), 0.660648253452, 0.901592012317),
        ("lat.sample.l6666_nersc", (6, 6, 6, 6), 0.660648230686, 0.901592004467),
        ("lat.sample.l8888", (8, 8, 8, 8), 0.593560240433, -0.000645638620),
        ("chroma_t_nersc.cfg", (4, 4, 4, 4), 0.038242289324, 0.463032209838),
        ("pyquda_weak_field.lime", (4, 4, 4, 8), 0.994804132267, 0.379449348715),
        ("lyncs_unity.lime", (4, 4, 4, 4), 1, 1),
        ("no_metadata.ildg", (4, 4, 4, 4), 0.551633403363, -0.006757080742),
    ],
)
def test_public_su3_files(public_data, name, shape, plaquette, link_trace):
    field = read_gauge(public_data / "gauge" / name, shape=shape if name == "no_metadata.ildg" else None)
    assert field.shape == shape
    assert (field.plaquette(), field.link_trace()) == pytest.approx((plaquette, link_trace), abs=1e-11)


@pytest.mark.parametrize(
    ("name", "count", "plaquette"),
    [("8x8", 1600, 0.7730011514), ("16x16_other_gauge", 200, 0.7437063570), ("64x64", 32, 0.7357885722)],
)
def test_public_schwinger_files(public_data, name, count, plaquette):
    path = public_data / "schwinger" / f"{name}.npy"
    assert count_fields(path) == count
    assert read_gauge(path, 0).plaquette() == pytest.approx(plaquette, abs=1e-9)
