import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("PROBETRACE_DATA")
    if not folder:
        pytest.skip("PROBETRACE_DATA is not set")
    return Path(folder).resolve()
