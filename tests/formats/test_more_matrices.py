"""Harwell-Boeing, PETSc, torch, plain HDF5 and triplets; many matrices in one file; and damage to each."""

import gzip
import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from support import dense_inverse, noise, ring

from formats.test_binary import save_matlab73
from probetrace import InputError, read_matrix
from probetrace.data.files import MatrixFiles

REAL, COMPLEX = ring(6), ring(6, is_complex=True)


def boeing(matrix, kind, layout="(3E22.14)", spell="{:22.14E}".format, extra=0):
    """With fields that touch. `extra` is the number of lines of right-hand sides."""
    stored = sp.csc_matrix(sp.tril(matrix) if kind[1] in "SHZ" else matrix)
    parts = [[f"{each + 1:2}" for each in part] for part in (stored.indptr, stored.indices)]
    parts += [list(map(spell, stored.data.view(float)))] * (kind[0] != "P")
    body = [
        "".join(part[n : n + step])
        for part, step in zip(parts, (8, 8, 3), strict=False)
        for n in range(0, len(part), step)
    ]
    head = [
        "a title 1 2 3",
        f"{len(body):14}{1:14}{3:14}{6:14}{extra:14}",
        f"{kind}{matrix.shape[0]:25}{matrix.shape[1]:14}{stored.nnz:14}{0:14}",
    ]
    return "\n".join(
        [*head, f"(8I2)           (8I2)           {layout}", *["F    1"] * extra, *body, *["1.0"] * extra, ""]
    ).encode()


def petsc(matrix, integer=">i4", scalar=">f8"):
    indices = np.r_[1211216, matrix.shape, matrix.nnz, np.diff(matrix.indptr), matrix.indices]
    return indices.astype(integer).tobytes() + matrix.data.astype(scalar).tobytes()


def petsc_vector(integer=">i4", scalar=">f8"):
    return np.array([1211214, 6], integer).tobytes() + np.ones(6, scalar).tobytes()


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def hdf5(attributes=None, **datasets):
    def write(buffer):
        with h5py.File(buffer, "w") as file:
            file.update({key.replace("__", "/"): each for key, each in datasets.items()})
            file["M" if attributes else "/"].attrs.update(attributes or {})

    return saved(write)


def parts(matrix, prefix=""):
    return {prefix + key: getattr(matrix, key) for key in ("data", "indices", "indptr", "shape")}


def triplets(matrix, base=1):
    return "".join(
        f"{i + base} {j + base} {value!r}\n"
        for i, j, value in zip(*(each.tolist() for each in sp.find(matrix)), strict=True)
    ).encode()


HERMITIAN, SKEW = COMPLEX + COMPLEX.conj().T, REAL - REAL.T
FILES = {
    "Harwell-Boeing": (boeing(REAL, "RUA"), REAL),
    "right-hand sides": (boeing(REAL, "RUA", extra=1), REAL),
    "Rutherford-Boeing": (boeing(COMPLEX, "CUA").replace(b"             0\nCUA", b"\ncua"), COMPLEX),
    "Hermitian": (boeing(HERMITIAN, "CHA"), HERMITIAN),
    "skew": (boeing(SKEW, "RZA", "(1P,3D21.14)", lambda value: f"{value:21.14E}".replace("E", "D")), SKEW),
    "pattern": (boeing(REAL + REAL.T, "PSA"), (REAL + REAL.T != 0) * 1.0),
    "implied point": (boeing(REAL, "RUA", "(3F16.14)", lambda value: f"{round(value * 1e14):16}"), REAL),
    "Windows": (boeing(REAL, "RUA").decode().replace("\n", "\r\n").encode("utf-16"), REAL),
    "PETSc": (petsc(REAL) + petsc_vector(), REAL),
    "PETSc, wide": (petsc_vector(">i8", ">c16") + petsc(COMPLEX, ">i8", ">c16"), COMPLEX),
    "PETSc, single": (petsc(REAL, scalar=">f4"), REAL.astype(np.float32)),
    "PETSc, dense": (np.array([1211216, 6, 6, -1], ">i4").tobytes() + REAL.toarray().astype(">f8").tobytes(), REAL),
    "triplets": (triplets(REAL), REAL),
    "triplets from 0": (triplets(REAL, 0), REAL),
    "CSR parts": (saved(lambda file: np.savez(file, **parts(COMPLEX))), COMPLEX),
    "HDF5": (hdf5(M=COMPLEX.toarray(), kappa=0.1), COMPLEX),
    "HDF5, CSR": (hdf5(**parts(REAL, "M__")), REAL),
    "HDF5, CSC": (hdf5({"encoding-type": "csc_matrix"}, **parts(REAL.tocsc(), "M__")), REAL),
    "torch": (saved(lambda file: torch.save(torch.tensor(COMPLEX.toarray()), file)), COMPLEX),
    "torch, sparse": (saved(lambda file: torch.save({"M": torch.tensor(REAL.toarray()).to_sparse()}, file)), REAL),
    "old scipy": (b"%%MatrixMarket matrix array real skew-symmetric\n2 2\n0\n3\n0\n", sp.csr_matrix([[0, -3], [3, 0]])),
}


@pytest.mark.parametrize(("content", "matrix"), FILES.values(), ids=FILES)
def test_the_matrix_comes_back(tmp_path, content, matrix):
    (tmp_path / "m").write_bytes(content)
    np.testing.assert_allclose(read_matrix(tmp_path / "m").toarray(), matrix.toarray(), atol=1e-13)


def test_what_scipy_writes(tmp_path):
    scipy.io.hb_write(tmp_path / "m.rb", ring(30).tocsc())
    np.testing.assert_allclose(read_matrix(tmp_path / "m.rb").toarray(), ring(30).toarray(), atol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (boeing(REAL, "RUE"), "is not assembled"),
        (boeing(REAL, "RUA").replace(b"RUA", b"RSA"), "lists one triangle"),
        (boeing(REAL, "RUA")[:-140], "cut short|should hold"),
        (boeing(REAL, "RUA").replace(b"            18", b"  999999999999"), "more than the file can hold"),
        (boeing(REAL, "RUA").replace(b"E+00", b",+00"), "line 9: should hold 3 numbers"),
        (petsc(REAL)[:-3], "damaged or cut short"),
        (petsc_vector(), "holds no matrix"),
        (b"6 6 18\n" + triplets(REAL), "banner is missing"),
        (b"1 1 1\n900000000 900000000 2\n", "leaves a row empty"),
        (saved(lambda file: torch.save(torch.ones(1).expand(10**5, 10**5), file)), "does not hold all its values"),
        (saved(lambda file: torch.save(REAL, file)), "objects other than tensors"),
    ],
    ids=range(11),
)
def test_refusals(tmp_path, content, message):
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "m")


MANY = [ring(6, seed) for seed in range(4)]
DENSE = np.array([each.toarray() for each in MANY])
STACKS = {
    "npy": (saved(lambda file: np.save(file, DENSE)), None),
    "gzip": (gzip.compress(saved(lambda file: np.save(file, DENSE))), None),
    "npz": (saved(lambda file: np.savez_compressed(file, all=DENSE, kappas=noise(4))), None),
    "MATLAB": (saved(lambda file: scipy.io.savemat(file, {"M": DENSE.transpose(1, 2, 0)})), None),
    "savemat as in numpy": (saved(lambda file: scipy.io.savemat(file, {"M": DENSE})), "M"),
    "names": (saved(lambda file: scipy.io.savemat(file, {f"M_{n * 5}": MANY[n] for n in (3, 0, 2, 1)})), "M_*"),
    "HDF5": (hdf5(all=DENSE), None),
    "PETSc": (b"".join(petsc(each) + petsc_vector() for each in MANY), None),
    "torch": (saved(lambda file: torch.save(list(torch.tensor(DENSE)), file)), None),
}


@pytest.mark.parametrize(("content", "variable"), STACKS.values(), ids=STACKS)
def test_many_matrices_in_one_file(tmp_path, content, variable):
    (path := tmp_path / "all").write_bytes(content)
    files = MatrixFiles(str(path), variable)
    assert (files.count, files.name(3)) == (4, f"{path}[3]")
    assert np.array_equal([files[index].toarray() for index in range(4)], DENSE)
    assert np.array_equal(read_matrix(path, variable, index=-1).toarray(), DENSE[3])
    for index, message in (None, "holds 4 matrices; pick one"), (4, "no matrix 4"):
        with pytest.raises(InputError, match=message):
            read_matrix(path, variable, index=index)


def test_a_stack_that_changes_is_read_again(tmp_path):
    for factor in (1, 2):
        np.savez(tmp_path / "all.npz", factor * DENSE)
        assert np.array_equal(MatrixFiles(str(tmp_path / "all.npz"))[1].toarray(), factor * DENSE[1])


def test_a_stack_in_a_matlab_73_file(tmp_path):
    save_matlab73(tmp_path / "all.mat", {"M": DENSE.transpose(1, 2, 0)})
    assert np.array_equal(read_matrix(tmp_path / "all.mat", index=2).toarray(), DENSE[2])


@pytest.mark.parametrize(
    "kind", ["Harwell-Boeing", "Hermitian", "PETSc", "PETSc, wide", "PETSc, dense", "triplets", "CSR parts"]
)
def test_a_damaged_file_is_refused_by_name_or_gives_a_sound_matrix(tmp_path, kind):
    clean, random, refused = FILES[kind][0], np.random.default_rng(0), 0
    for trial in range(300):
        data, place = bytearray(clean), int(random.integers(len(clean)))
        patch = [random.bytes(1), b"9" * 9, b"\x7f\xff\xff\xff", b"\n", b"-", b""][trial % 6]
        data[place : place + (len(patch) or int(random.integers(1, 60)))] = patch
        (tmp_path / "m").write_bytes(data)
        try:
            matrix = read_matrix(tmp_path / "m")
        except InputError as failure:
            refused += str(tmp_path / "m") in str(failure) or pytest.fail(f"no file is named: {failure}")
        else:
            matrix.check_format(full_check=True)
            assert np.isfinite(matrix.data).all()
    assert refused > 40


@pytest.mark.parametrize(
    ("name", "trace"),
    [
        ("g20.rua", 206.821007763),
        ("cg20.cua", 69.9960472577 - 33.0910479224j),
        ("petsc_spd-real-int32-float64", 3.98146992776),
        ("petsc_nh-complex-int64-float64", 3.38689838635 - 0.245383723859j),
    ],
)
def test_public_files(public_data, name, trace):
    assert dense_inverse(read_matrix(public_data / "matrices" / name)).trace() == pytest.approx(trace, rel=1e-10)
