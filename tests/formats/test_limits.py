"""Small files that claim, or expand to, more than memory holds."""

import bz2
import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from formats.test_binary import save_csr_arrays, save_matlab73

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the address-space limit")

READ_UNDER_MEMORY_CAP = """
import json, resource, sys
import h5py, psutil
from probetrace.base.errors import InputError
from probetrace.formats.matrix import read_matrix

cap = psutil.Process().memory_info().vms + int(sys.argv[1]) * 10**6
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[2:]:
    try:
        print(json.dumps(f"read {read_matrix(path).shape}"))
    except InputError as error:
        print(json.dumps(str(error)))
"""


def write_oversized_files(folder):
    """Small files that claim or expand to far more, and what each one's message should say."""
    banner = b"%%MatrixMarket matrix coordinate real general\n"
    npy = io.BytesIO()
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)})
    matlab_header = b"MATLAB".ljust(124) + b"\0\1IM"

    def compressed_matlab(claim, content):
        data = zlib.compress(struct.pack("<2I", 14, claim) + content)
        return matlab_header + struct.pack("<2I", 15, len(data)) + data

    contents = {
        "entries.mtx": (banner + b"9 9 1000000000000\n1 1 1\n", "more than the file can hold"),
        "dense.mtx": (banner.replace(b"coordinate", b"array") + b"100000 100000\n1\n", "more than the file can hold"),
        "rows.mtx": (banner + b"100000000 100000000 1\n1 1 1\n", "needs 1.6 GB of memory"),
        "endless.gz": (gzip.compress(b" " * 10**7) * 100, "expands to more than"),
        "endless.bz2": (bz2.compress(b" " * 10**6) * 10_000, "expands to more than"),
        "short.npy": (npy.getvalue(), "claims 80,000,000,000 bytes"),
        "short.mat": (matlab_header + struct.pack("<2I", 14, 2**31), "more than the file holds"),
        "claim.mat": (compressed_matlab(2**31, b""), "more than the file holds"),
        "large.mat": (compressed_matlab(10**9, np.random.default_rng(0).bytes(10**6)), "needs 2.0 GB of memory"),
        "endless.mat": (compressed_matlab(64, bytes(10**6)), "does not end where"),
    }
    for name, (content, _) in contents.items():
        (folder / name).write_bytes(content)
    with zipfile.ZipFile(folder / "short.npz", "w") as archive:
        archive.writestr("A.npy", npy.getvalue())
    save_csr_arrays(folder / "rows.npz", shape=[10**8, 10**8])
    save_matlab73(folder / "hollow.mat", {})
    with h5py.File(folder / "hollow.mat", "r+") as file:
        file.create_dataset("A", (10**5, 10**5), "f8").attrs["MATLAB_class"] = np.bytes_("double")
    return {name: message for name, (_, message) in contents.items()} | {
        "short.npz": "claims 80,000,000,000 bytes",
        "rows.npz": "needs 1.6 GB of memory",
        "hollow.mat": "more than the file holds",
    }


def read_under_memory_cap(spare_megabytes, paths):
    command = [sys.executable, "-c", READ_UNDER_MEMORY_CAP, str(spare_megabytes), *paths]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=120).stdout
    return [json.loads(line) for line in output.splitlines()]


def test_oversized_files_are_refused(tmp_path):
    expected = write_oversized_files(tmp_path)
    messages = read_under_memory_cap(800, [tmp_path / name for name in expected])
    for (name, cause), message in zip(expected.items(), messages, strict=True):
        assert name in message
        assert cause in message


def test_a_small_file_is_read_with_no_room_for_threads(tmp_path):
    (tmp_path / "m.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n2 2 1\n")
    assert read_under_memory_cap(12, [tmp_path / "m.mtx"]) == ["read (2, 2)"]
