import copy

import pytest

from tests.importers.support import feeder


@pytest.fixture(scope="session")
def _feeder():
    return feeder()


@pytest.fixture
def net(_feeder):
    return copy.deepcopy(_feeder)


@pytest.fixture(scope="session")
def cigre_mv(tmp_path_factory):
    import pandapower
    from pandapower import networks

    path = tmp_path_factory.mktemp("nets") / "cigre-mv.json"
    pandapower.to_json(networks.create_cigre_network_mv(with_der="all"), str(path))
    return path
