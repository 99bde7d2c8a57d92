import os
from pathlib import Path

import pytest

# Test processes run side by side, and their matrices are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The fork server imports helpers from this folder.
os.environ["PYTHONPATH"] = str(Path(__file__).parent)


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("PROBETRACE_DATA")
    if not folder:
        pytest.skip("PROBETRACE_DATA is not set")
    return Path(folder).resolve()
