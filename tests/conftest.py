import itertools
import os

import psutil
import pytest
from hypothesis import settings

from evengrid.live.running_grids import ONLY_FOLDER_VARIABLE

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def record_folders(tmp_path_factory):
    """No test finds a developer's running grid, or another test's, or is found by them."""
    root = tmp_path_factory.mktemp("records")
    os.environ[ONLY_FOLDER_VARIABLE] = str(root / "shared-fixtures")
    return (root / str(number) for number in itertools.count())


@pytest.fixture(autouse=True)
def record_folder(record_folders):
    folder = next(record_folders)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(ONLY_FOLDER_VARIABLE, str(folder))
        yield folder


@pytest.fixture(autouse=True, scope="module")
def no_process_is_left_behind():
    before = set(psutil.Process().children(recursive=True))
    yield
    _, left = psutil.wait_procs(set(psutil.Process().children(recursive=True)) - before, timeout=5)
    described = [process.cmdline() for process in left if process.status() != psutil.STATUS_ZOMBIE]
    for process in left:
        process.kill()
    assert not described
