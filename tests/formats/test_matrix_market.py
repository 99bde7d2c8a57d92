import bz2
import gzip
import re
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.formats.matrix import read_matrix

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)
FINITE = st.floats(allow_nan=False, allow_infinity=False)
CLEAN = "%%MatrixMarket matrix coordinate real general\n% by José\n2 3 3\n1 1 1.5e+02\n2 1 -0.25\n2 3 4.0e-100\n"
CLEAN_MATRIX = [[150, 0, 0], [-0.25, 0, 4e-100]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("with space") / "m.mtx"

    def read_content(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(path)

    return read_content


def market(banner, *lines):
    return "\n".join([f"%%MatrixMarket matrix {banner}", *lines, ""])


UNTIDY = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "latin-1": CLEAN.encode("latin-1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2 of utf-16": bz2.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip() + " ",
    "dos end of file": CLEAN + "\x1a",
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "tabs": CLEAN.replace(" ", "\t"),
    "blank lines and indents": "\n " + CLEAN.replace("\n", " \n\n \t\n  "),
    "comments everywhere": "% title\n" + CLEAN.replace("\n", " % 1 1 1\n% é, 2\n"),
    "one percent sign": CLEAN[1:],
    "fortran letters": CLEAN.replace("e+02", "D+02").replace("e-100", "q-100"),
    "fortran exponent without letter": CLEAN.replace("e-100", "-100"),
    "signs and bare points": CLEAN.replace("1 1 1.5e+02", "+1 01 +150.").replace("-0.25", "-.25"),
    "counts as floats": CLEAN.replace("2 3 3", "2.0 3 3e0").replace("2 1 ", "2.000e+00 1.000e+00 "),
    "typography": CLEAN.replace(" ", "\xa0").replace("-", "\u2212"),
    "duplicates": CLEAN.replace("2 3 3", "2 3 4").replace("2 1 -0.25", "2 1 0.75\n2 1 -1"),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_untidy_files_give_the_clean_result(read, form):
    matrix = read(UNTIDY[form])
    assert matrix.toarray().tolist() == CLEAN_MATRIX
    assert matrix.nnz == 3


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("2 1 1,5", "comma"),
        ("2 1 1.5 2.5", "too many numbers; under this 'real' banner"),
        ("2 1", "too few"),
        ("2 1 NaN", "finite"),
        ("2 1 -Infinity", "finite"),
        ("2 1 1e310", "overflows"),
        *[(f"2 1 {word}", "not a number") for word in ["1.5x", "1.5.2", "1e", "1-2", "0x10", "1_0", "-", "1\0", "1²"]],
        ("0 1 1", "row must be a whole number from 1 to 2"),
        ("3 1 1", "row must be"),
        ("1.5 1 1", "row must be"),
        ("1 -1 1", "column must be"),
        ("1 4294967297 1", "column must be"),
    ],
)
def test_a_bad_entry_is_refused_with_its_line(read, entry, cause):
    with pytest.raises(InputError, match=rf"m\.mtx, line 7 .*{cause}"):
        read(CLEAN.replace("2 1 -0.25", f"\n% note\n{entry}").replace("\n", "\r\n"))


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (market("coordinate integer general", "2 2 2", "1 1 1", "2 2 1.5"), 4, "says 'integer'"),
        (market("coordinate complex general", "2 2 1", "1 1 1"), 3, "too few"),
        (market("coordinate pattern general", "2 2 1", "1 1 5"), 3, "too many"),
        (market("coordinate real symmetric", "2 2 3", "1 2 5", "1 1 1", "2 1 5"), 5, "mirrors the entry on line 3"),
        (market("coordinate real symmetric", "2 3 0"), 2, "must be square"),
        (market("coordinate real general", "2 2 1", "1 1 1", "2 2 1"), 4, "more entries than the 1 promised"),
        (market("coordinate real general", "2 2 2", "1 1 1"), 3, "ends after 1 of the 2"),
        (market("coordinate real general", "2 2", "1 1 1"), 2, "rows, columns, entries"),
        (market("coordinate real general", "2 2.5 0"), 2, "counts"),
        (market("coordinate real general", "2 2 -1"), 2, "counts"),
        (market("coordinate real general", "1e999 2 0"), 2, "counts"),
        (market("coordinate real general", "0 0 0"), 2, "from 1 to"),
        (market("coordinate real general", "2 3e9 0"), 2, "from 1 to"),
        (market("array real general", "2 2", "1 2", "3 4"), 3, "too many"),
        (market("array real symmetric", "2 2", "1", "2", "2", "3"), 6, "more entries"),
        (market("array pattern general", "1 1"), 1, "pattern"),
        (market("coordinate real", "1 1 0"), 1, "five words"),
        (market("coordinate real symetric", "1 1 0"), 1, "'symetric' should be one of"),
        ("2 2 1\n1 1 1\n", 1, "begins with a banner"),
        (CLEAN + CLEAN, 9, "more entries"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_line(read, content, line, cause):
    with pytest.raises(InputError, match=rf"m\.mtx, line {line}\b.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (market("coordinate real general", "% nothing more"), "ends before"),
        (market("coordinate real general", "2 2 2", "2 1 1e308", "2 1 1e308"), r"row 2, column 1 .* inf"),
        (gzip.compress(CLEAN.encode())[:-5], "cut short"),
        (bz2.compress(CLEAN.encode())[:-5], "cut short"),
    ],
    ids=["empty", "no size", "sum overflows", "gzip", "bzip2"],
)
def test_faults_without_a_line(read, content, cause):
    with pytest.raises(InputError, match=rf"m\.mtx: .*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (market("coordinate pattern symmetric", "3 3 2", "2 1", "2 3"), [[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
        (
            market("coordinate complex hermitian", "2 2 2", "1 2 1 2", "1 1 3 1e-17"),
            [[3 + 1e-17j, 1 + 2j], [1 - 2j, 0]],
        ),
        (market("coordinate integer general", "1 2 1", "1 2 5e6"), [[0, 5e6]]),
        (market("coordinate real symmetric", "1 1 0"), [[0]]),
        ("%%MatrixMarket vector coordinate real general\n3 1\n2 7\n", [[0], [7], [0]]),
        ("%%MatrixMarket vector array real general\n2\n1\n2\n", [[1], [2]]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_less_common_forms(read, content, expected):
    assert read(content).toarray().tolist() == expected


@pytest.mark.parametrize(("symmetry", "value"), [("hermitian", 3 + 1j), ("skew-symmetric", 3 + 0j)])
def test_a_diagonal_that_contradicts_the_banner_is_kept_with_a_warning(read, symmetry, value):
    with pytest.warns(ProbetraceWarning, match=r"m\.mtx, line 4"):
        matrix = read(market(f"coordinate complex {symmetry}", "2 2 2", "2 1 1 1", f"2 2 {value.real} {value.imag}"))
    assert matrix[1, 1] == value


@SEEDED
@given(
    parts=st.integers(2, 5).flatmap(lambda size: arrays(float, (2, size, size), elements=FINITE | st.just(0))),
    symmetry=st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    is_complex=st.booleans(),
    storage=st.sampled_from([np.asarray, scipy.sparse.coo_matrix]),
)
def test_round_trip(tmp_path_factory, parts, symmetry, is_complex, storage):
    dense = parts[0] + 1j * parts[1] if is_complex else parts[0]
    lower = np.tril(dense, -1)
    dense = {
        "general": dense[1:],
        "symmetric": np.tril(dense) + lower.T,
        "skew-symmetric": lower - lower.T,
        "hermitian": lower + lower.conj().T + np.diag(dense.diagonal().real),
    }[symmetry]
    path = tmp_path_factory.getbasetemp() / "round_trip.mtx"
    scipy.io.mmwrite(path, storage(dense), symmetry=symmetry)
    matrix = read_matrix(path)
    np.testing.assert_array_equal(matrix.toarray(), dense)
    assert matrix.dtype == (complex if "complex" in scipy.io.mminfo(path) else float)
    assert matrix.nnz == np.count_nonzero(dense)


@SEEDED
@given(
    st.from_regex(r"[+-]?[0-9]{1,30}\.[0-9]{0,30}([eED][+-]?[0-9]{1,3})?", fullmatch=True)
    | st.text("019.+-eD", min_size=1)
)
def test_a_word_is_rounded_as_python_does_or_refused(read, word):
    content = market("array real general", "2 1", "1", word)
    try:
        expected = float(re.sub(r"(\.[0-9]+)([+-][0-9]{3})$", r"\1e\2", word).replace("D", "e"))
    except ValueError:
        expected = np.nan
    if np.isfinite(expected):
        assert read(content)[1, 0] == expected
    else:
        with pytest.raises(InputError, match="line 4"):
            read(content)


def test_a_file_of_several_megabytes(read):
    values = np.random.default_rng(0).normal(size=100_000)
    lines = [f"{row} 1 {value!r}" for row, value in enumerate(values.tolist(), 1)]
    lines[50_000] += "\n" + " " * 3_000_000
    header = "coordinate real general", "1e5 1 1e5"
    np.testing.assert_array_equal(read(market(*header, *lines)).toarray().ravel(), values)
    for last in ["1 1 1,5", "0 1 1", "1 1 " + "1" * 1_000_000 + "x"]:
        with pytest.raises(InputError, match="line 100003 ") as refusal:
            read(market(*header, *lines[:-1], last))
        assert len(str(refusal.value)) < 500


def test_public_test_files(public_data):
    paths = sorted((public_data / "matrix_market").rglob("*.mtx*"))
    assert len(paths) > 70
    for path in paths:
        if path.parent.name == "long_double":
            with pytest.raises(InputError, match=r"line 4 .*overflows"):
                read_matrix(path)
            continue
        with warnings.catch_warnings(action="ignore", category=ProbetraceWarning):
            matrix = read_matrix(path).toarray()
        if path.name.startswith("vector"):
            expected = np.array([[101], [202 + 1j * ("complex" in path.name)], [0], [404]])
        elif path.name == "windows_newlines.mtx":
            expected = np.eye(3)
        else:
            expected = scipy.sparse.coo_matrix(scipy.io.mmread(path)).toarray()
        np.testing.assert_array_equal(matrix, expected, err_msg=str(path))
