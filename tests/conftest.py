import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of sample data that cannot be distributed with the project. Tests that need it skip without it."""
    folder = Path(os.environ.get("TOMOMET_SAMPLES", Path(__file__).parents[2] / "shared" / "samples"))
    if not folder.is_dir():
        pytest.skip("no sample data: set TOMOMET_SAMPLES")
    return folder
