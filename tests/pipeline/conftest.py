import pytest
from campaigns import read_maps, write_campaign, write_stack

import tomomet


@pytest.fixture
def campaign(tmp_path):
    write_stack(tmp_path / "stack.zarr")
    return write_campaign(tmp_path)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The maps of `campaign`, from a run that nothing disturbs."""
    folder = tmp_path_factory.mktemp("unbroken")
    write_stack(folder / "stack.zarr")
    return read_maps(tomomet.run(write_campaign(folder)).path)
