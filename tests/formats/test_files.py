"""Text decoding, file patterns, memory limits and .npy arrays."""

import hashlib
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_strategies

from probetrace.base.errors import InputError
from probetrace.formats.arrays import read_npy
from probetrace.formats.limits import cgroup_limits, require_memory
from probetrace.formats.paths import file_digest, find_files
from probetrace.formats.text import read_text

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
UNICODE_ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@SEEDED
@given(
    lines=st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\r\n"))),
    encoding=st.sampled_from(UNICODE_ENCODINGS),
    mark=st.sampled_from(["", "\ufeff"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_round_trip(tmp_path_factory, lines, encoding, mark, line_end):
    path = tmp_path_factory.getbasetemp() / "round_trip.txt"
    path.write_bytes((mark + line_end.join(["key:", *lines])).encode(encoding))
    assert read_text(path) == "\n".join(["key:", *lines])


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_text_that_is_not_utf8_is_latin1(tmp_path, mark):
    (tmp_path / "a").write_bytes(mark + b"# Jos\xe9\n")
    assert read_text(tmp_path / "a") == "# José\n"


def test_text_limit_and_damage(tmp_path):
    path = tmp_path / "a"
    path.write_bytes(b"12345")
    assert read_text(path, limit=5) == "12345"
    with pytest.raises(InputError, match="limit of 4 bytes"):
        read_text(path, limit=4)
    path.write_bytes("abc".encode("utf-16")[:-1])
    with pytest.raises(InputError, match=r"UTF-16.*cut short"):
        read_text(path)


@pytest.mark.parametrize("read", [read_text, read_npy, file_digest])
def test_a_file_that_cannot_be_opened_is_named(tmp_path, read):
    (tmp_path / "loop").symlink_to("loop")
    for path, cause in [
        (tmp_path / "gone", "no such file"),
        (tmp_path, "folder"),
        (tmp_path / "loop", "cannot be read"),
    ]:
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            read(path)


@pytest.fixture
def tree(tmp_path, monkeypatch):
    for name in ["d_10.mtx", "d_2.mtx", "._d_2.mtx", "d_[2].txt", "d_2.txt", "run [1]/e.mtx", "run [1]/deep/f.mtx"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        ("*.mtx", ["d_2.mtx", "d_10.mtx"]),
        ("~/*.mtx", ["d_2.mtx", "d_10.mtx"]),
        ("**/*.mtx", ["d_2.mtx", "d_10.mtx", "f.mtx", "e.mtx"]),
        ("run [1]", ["e.mtx"]),
        ("run [1]/*.mtx", ["e.mtx"]),
        ("d_[2].txt", ["d_[2].txt"]),
        ("d_[2].mtx", ["d_2.mtx"]),
        (["d_10.mtx", "d_2.*"], ["d_10.mtx", "d_2.mtx", "d_2.txt"]),
    ],
)
def test_find_files(tree, patterns, names):
    found = find_files(patterns)
    assert [path.name for path in found] == names
    assert all(path.is_file() for path in found)


@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        (["*.mtx", "*.npz"], r"no file matches '\*\.npz'"),
        ("empty", "'empty' holds no"),
        ([], "no files"),
        ("", "empty"),
    ],
)
def test_patterns_without_files(tree, patterns, message):
    with pytest.raises(InputError, match=message):
        find_files(patterns)


def test_digest_covers_a_file_of_several_blocks(tmp_path):
    data = np.random.default_rng(0).bytes(2_500_000)
    (tmp_path / "a").write_bytes(data)
    assert file_digest(tmp_path / "a") == hashlib.sha256(data).hexdigest()


def test_require_memory():
    require_memory(10**6, "a small thing")
    with pytest.raises(InputError, match=r"the pool needs 2\.0 PB of memory"):
        require_memory(2 * 10**15, "the pool")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step\n", {"job/memory.max": "4096\n", "job/step/memory.max": "max\n"}),
        ("5:cpu:/other\n4:memory:/job\n", {"memory/job/memory.limit_in_bytes": "4096\n"}),
    ],
)
def test_cgroup_limits_of_both_versions(tmp_path, membership, files):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limits(tmp_path / "membership", tmp_path) == [4096]


@SEEDED
@given(
    array=numpy_strategies.arrays(
        numpy_strategies.scalar_dtypes(), numpy_strategies.array_shapes(min_dims=0, min_side=0, max_side=3)
    ),
    mmap=st.booleans(),
)
def test_npy_round_trip(tmp_path_factory, array, mmap):
    path = tmp_path_factory.mktemp("npy") / "a.npy"
    np.save(path, array.T)
    result = read_npy(path, mmap=mmap)
    assert (result.dtype, result.shape, result.tobytes()) == (array.dtype, array.T.shape, array.T.tobytes())
    assert isinstance(result, np.memmap) == (mmap and array.size > 0)


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-1], "cut short"),
        (lambda data: data + data, "several arrays"),
        (lambda data: data[:40], "header is damaged"),
        (lambda data: data.replace(b"(3, 3)", b"(3, 3("), "header is damaged"),
        (lambda data: data[1:], "not a NumPy"),
    ],
)
def test_damaged_npy(tmp_path, damage, message, mmap):
    path = tmp_path / "a.npy"
    np.save(path, np.eye(3))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=rf"a\.npy: .*{message}"):
        read_npy(path, mmap=mmap)


def test_npy_never_unpickles(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "a.npy", np.array([MakesFolder()]))
    with pytest.raises(InputError, match="pickled"):
        read_npy(tmp_path / "a.npy")
    assert not (tmp_path / "ran").exists()
