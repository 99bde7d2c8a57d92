"""Matrices in NumPy, scipy and MATLAB files."""

import gzip
import struct
import tarfile
import zipfile
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays, from_dtype

from probetrace.base.errors import InputError
from probetrace.formats.matrix import read_matrix

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=15)
DENSE = np.array([[1.0, 0, 2], [0, 3, 0]])
SPARSE = scipy.sparse.csc_matrix(DENSE)


def save_matlab73(path, variables):
    """Write the layout of MATLAB's `save -v7.3`."""

    def paired(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag") if np.iscomplexobj(values) else values

    def write(group, key, value):
        if isinstance(value, dict):
            group.create_group(key).attrs["MATLAB_class"] = np.bytes_("struct")
            for field in value:
                write(group[key], field, value[field])
            return
        if scipy.sparse.issparse(value):
            group.create_group(key).attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            group[key]["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                group[key]["ir"], group[key]["data"] = value.indices.astype(np.uint64), paired(value.data)
        elif isinstance(value, str):
            group[key] = np.array([[ord(letter)] * 2 for letter in value], np.uint16)
        else:
            group.create_dataset(key, data=paired(np.atleast_2d(value).T), compression="gzip")
        group[key].attrs["MATLAB_class"] = np.bytes_("char" if isinstance(value, str) else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        for key, value in variables.items():
            write(file, key, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def to_stream(save):
    def write(path, *args, **kwargs):
        with path.open("wb") as stream:
            save(stream, *args, **kwargs)

    return write


def matlab_writer(save, storage):
    return lambda path, dense: save(path, {"A": storage(dense)})


def npz_writer(storage):
    return lambda path, dense: to_stream(scipy.sparse.save_npz)(path, storage(dense))


MATLAB = {
    "v6": to_stream(scipy.io.savemat),
    "v7": to_stream(partial(scipy.io.savemat, do_compression=True)),
    "v7.3": save_matlab73,
}
WRITERS = {
    "npy": to_stream(np.save),
    "savez": to_stream(np.savez),
    **{layout: npz_writer(getattr(scipy.sparse, f"{layout}_array")) for layout in ["csr", "csc", "coo", "dia"]},
    "bsr": npz_writer(lambda dense: scipy.sparse.bsr_array(dense, blocksize=[2 - size % 2 for size in dense.shape])),
    **{f"{version} dense": matlab_writer(save, np.asarray) for version, save in MATLAB.items()},
    **{f"{version} sparse": matlab_writer(save, scipy.sparse.csc_matrix) for version, save in MATLAB.items()},
}


@st.composite
def matrices(draw):
    dtype = np.dtype(draw(st.sampled_from(["f8", "c16", "f4", "c8", "i2", "?"])))
    elements = from_dtype(dtype, allow_nan=False, allow_infinity=False)
    shape = draw(array_shapes(min_dims=2, max_dims=2, max_side=6))
    return draw(arrays(dtype, shape, elements=elements, fill=st.just(dtype.type(0))))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "matrix"  # no suffix: the content shows the format


@pytest.mark.parametrize("form", WRITERS)
@SEEDED
@given(dense=matrices())
def test_round_trip(tmp_path_factory, form, dense):
    path = tmp_path_factory.getbasetemp() / "round_trip"
    WRITERS[form](path, dense)
    matrix = read_matrix(path)
    assert type(matrix) is scipy.sparse.csr_matrix
    assert matrix.dtype in (np.float64, np.complex128)
    np.testing.assert_array_equal(matrix.toarray(), dense)


@pytest.mark.parametrize("form", WRITERS)
def test_an_entry_that_is_not_finite_is_located(path, form):
    WRITERS[form](path, np.where(DENSE == 2, np.nan, DENSE))
    with pytest.raises(InputError, match=r"matrix.*row 1, column 3 .* nan"):
        read_matrix(path)


@pytest.mark.parametrize("form", ["npy", "csr", "v7 sparse", "v7.3 sparse"])
def test_compressed_and_truncated_files(path, form):
    WRITERS[form](path, DENSE)
    data = path.read_bytes()
    path.write_bytes(gzip.compress(data))
    np.testing.assert_array_equal(read_matrix(path).toarray(), DENSE)
    for length in range(0, len(data), len(data) // 20):
        path.write_bytes(data[:length])
        with pytest.raises(InputError):
            read_matrix(path)


@pytest.mark.parametrize("form", ["csr", "v6 sparse", "v6 dense", "v7 sparse"])
def test_any_damaged_byte_gives_a_sound_matrix_or_a_message(path, form):
    WRITERS[form](path, DENSE * (1 + 1j))
    data = path.read_bytes()
    for position in range(0, len(data), 1 + len(data) // 400):
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x87]) + data[position + 1 :])
        try:
            matrix = read_matrix(path)
        except InputError:
            continue
        matrix.check_format(full_check=True)
        if "v6" not in form:  # the others carry checksums
            np.testing.assert_array_equal(matrix.toarray(), DENSE * (1 + 1j))


def save_csr_arrays(path, **changes):
    members = {"format": "csr", "shape": [2, 3], "data": [2.0, 1, 3], "indices": [2, 0, 1], "indptr": [0, 2, 3]}
    to_stream(np.savez)(path, **(members | changes))


def test_the_result_is_canonical(path):
    save_csr_arrays(path, data=np.int8([100, 1, 100]), indices=[2, 0, 2], indptr=[0, 3, 3])
    matrix = read_matrix(path)
    assert (matrix.indices.tolist(), matrix.data.tolist(), matrix.dtype) == ([0, 2], [1, 200], np.float64)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"indices": [3, 0, 1]}, "index 3 is outside"),
        ({"indices": [-1, 0, 1]}, "index -1 is outside"),
        ({"indices": [2**32, 0, 1]}, "outside"),
        ({"indices": [0.5, 0, 1]}, "not integers"),
        ({"indices": [0, 1]}, "differ in length"),
        ({"indptr": [0, 2, 2]}, "do not rise"),
        ({"indptr": [1, 2, 3]}, "do not rise"),
        ({"indptr": [0, 3, 2, 3], "shape": [3, 3]}, "do not rise"),
        ({"indptr": [0, 3]}, "pointers"),
        ({"shape": [2.5, 3]}, "shape"),
        ({"shape": [2, 3, 4]}, "two dimensions"),
        ({"format": "lil"}, "none of"),
        ({"format": "coo"}, "damaged"),
        ({"format": "dia", "data": np.ones((2, 3)), "offsets": [1, 1]}, "offset of its own"),
        ({"format": "bsr", "data": np.ones((3, 2, 2))}, "do not fit"),
        ({"data": ["a", "b", "c"]}, "not real or complex"),
        ({"data": np.array([1, 2, None])}, "pickled"),
    ],
)
def test_corrupt_npz(path, changes, cause):
    save_csr_arrays(path, **changes)
    with pytest.raises(InputError, match=f"matrix.*{cause}"):
        read_matrix(path)


@pytest.mark.parametrize("version", MATLAB)
@pytest.mark.parametrize(("array", "value"), [("indices", 2), ("indptr", 3)])
def test_corrupt_matlab_indices(path, version, array, value):
    corrupt = SPARSE.copy()
    corrupt.has_sorted_indices = True
    getattr(corrupt, array)[1] = value
    MATLAB[version](path, {"A": corrupt})
    with pytest.raises(InputError, match="variable A: damaged"):
        read_matrix(path)


@pytest.mark.parametrize("version", MATLAB)
def test_choice_of_variable(path, version):
    for variables in [
        {"kappa": 0.2, "b": np.ones((3, 1)), "title": "ring", "run": {"step": {"D": SPARSE}}},
        {"Problem": {"Zeros": 2 * SPARSE, "A": SPARSE}},
    ]:
        MATLAB[version](path, variables)
        np.testing.assert_array_equal(read_matrix(path).toarray(), DENSE)
    MATLAB[version](path, {"A": DENSE, "run": {"B": 2 * SPARSE}})
    np.testing.assert_array_equal(read_matrix(path, "run.B").toarray(), 2 * DENSE)
    for variable in [None, "C"]:
        with pytest.raises(InputError, match=r"A \(2 x 3\), run\.B \(2 x 3\)"):
            read_matrix(path, variable)
    MATLAB[version](path, {"title": "ring"})
    with pytest.raises(InputError, match="no numeric array"):
        read_matrix(path)


def test_a_variable_that_cannot_be_told_apart(path):
    WRITERS["npy"](path, DENSE)
    with pytest.raises(InputError, match="no variable 'A'"):
        read_matrix(path, "A")
    WRITERS["v6 dense"](path, DENSE)
    path.write_bytes(path.read_bytes() + path.read_bytes()[128:])
    with pytest.raises(InputError, match="several variables named 'A'"):
        read_matrix(path)


def test_big_endian_matlab(path):
    flags, shape, name = struct.pack(">4I", 6, 8, 6, 0), struct.pack(">4I", 5, 8, 2, 3), b"\0\1\0\1A\0\0\0"
    array = flags + shape + name + struct.pack(">2I", 9, 48) + DENSE.astype(">f8").tobytes("F")
    path.write_bytes(b"MATLAB".ljust(124) + b"\1\0MI" + struct.pack(">2I", 14, len(array)) + array)
    np.testing.assert_array_equal(read_matrix(path).toarray(), DENSE)


@pytest.mark.parametrize(
    ("route", "cause"),
    [
        ("link", "links are not followed"),
        ("soft link", "links are not followed"),
        ("raw storage", "another file"),
        ("virtual", "another file"),
        ("filter", "filter"),
        ("odd float", "standard number type"),
        ("unwritten", "more than the file holds"),
    ],
)
def test_hdf5_values_come_from_the_file_alone(path, tmp_path, route, cause):
    other = tmp_path / "other.mat"
    for each in (path, other):
        save_matlab73(each, {"A": SPARSE})
    with h5py.File(path, "r+") as file:
        del file["A/data"]
        file["outside"] = h5py.ExternalLink(other, "A")
        file["A/cycle"] = file["cycle"] = file["/"]
        if route == "link":
            file["A/data"] = h5py.ExternalLink(other, "A/data")
        elif route == "soft link":
            file["A/data"] = h5py.SoftLink("/outside/data")
        elif route == "raw storage":
            file.create_dataset("A/data", (3,), "f8", external=[(other, 0, 24)])
        elif route == "virtual":
            layout = h5py.VirtualLayout((3,), "f8")
            layout[:] = h5py.VirtualSource(other, "A/data", (3,))
            file.create_virtual_dataset("A/data", layout)
        elif route == "odd float":
            number_type = h5py.h5t.IEEE_F64LE.copy()
            number_type.set_ebias(1000)
            h5py.h5d.create(file["A"].id, b"data", number_type, h5py.h5s.create_simple((3,)))
        elif route == "filter":
            file.create_dataset("A/data", data=SPARSE.data, compression="lzf")
        else:
            file.create_dataset("A/data", (3,), "f8", chunks=(1,), compression="gzip")[0] = 1
    with pytest.raises(InputError, match=cause):
        read_matrix(path)


def test_other_containers_are_explained(path):
    for create, cause in [
        (tarfile.open, "tar archive"),
        (zipfile.ZipFile, "zip archive"),
        (h5py.File, "holds no numeric array"),
    ]:
        with create(path, "w") as container:
            if create is tarfile.open:
                container.addfile(tarfile.TarInfo("m.mtx"))
        with pytest.raises(InputError, match=cause):
            read_matrix(path)


@pytest.mark.parametrize(
    ("name", "trace"),
    [("jpwh_991.mtx.gz", -360.6077617654), ("K_0.mtx", 64.19322205351), ("schwinger16.mat", -0.80489967569)],
)
def test_public_matrices_have_their_known_traces(public_data, name, trace):
    matrix = read_matrix(public_data / "matrices" / name)
    inverse = scipy.sparse.linalg.splu(matrix.tocsc()).solve(np.eye(matrix.shape[0]))
    assert np.trace(inverse) == pytest.approx(trace, rel=1e-8)


def test_public_matrices_equal_what_scipy_and_h5py_read(public_data):
    folder = public_data / "matrices"
    with h5py.File(folder / "wilson_sequence/step_1.mat") as file:
        step = scipy.sparse.csc_matrix((file["D/data"][:].view(complex), file["D/ir"][:], file["D/jc"][:]))
    references = {
        "wilson_sequence/step_1.mat": step,
        "conf6_0-4x4-30.mat": scipy.io.loadmat(folder / "conf6_0-4x4-30.mat", simplify_cells=True)["Problem"]["A"],
        **{path.name: scipy.io.mmread(path) for path in folder.glob("*.mtx*")},
    }
    for name, reference in references.items():
        assert (read_matrix(folder / name) != reference).nnz == 0, name
