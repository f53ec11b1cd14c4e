import importlib.util
import os
import shutil
import zlib

import pytest
from hypothesis import settings

from cagw.gateway.relay import RELAY
from rig.network import Network, why_no_namespaces
from rig.records import DATABASE
from rig.site import Site

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Mixes the tests of a parallel run, so that those that compute run beside those that wait."""

    def place(item):
        # The tests in namespaces are the long ones, and none of them should be the last to start.
        return zlib.crc32(item.nodeid.encode()) * (0.7 if "namespaces" in item.fixturenames else 1)

    if hasattr(config, "workerinput"):
        items.sort(key=place)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    print(site.logs())  # pytest shows this for a test that fails
    site.close()


def require(reason):
    if reason:
        assert not os.environ.get("CI"), reason
        pytest.skip(reason)


@pytest.fixture
def needs():
    return lambda *tools: require(
        ", ".join(f"{each} is not installed" for each in tools if not shutil.which(each))
    )


@pytest.fixture
def namespaces():
    require(why_no_namespaces())


@pytest.fixture(scope="session")
def compiled():
    require(RELAY != "compiled" and "the relay has not been compiled")


@pytest.fixture
def network(site, namespaces):
    return site.keep(Network())


@pytest.fixture
def ioc(site):
    return site.ioc(DATABASE)


@pytest.fixture
def pcas(site):
    require(importlib.util.find_spec("pcaspy") is None and "pcaspy has no wheel for this machine")
    return site.pcas()


@pytest.fixture
def gateway(site, ioc):
    return site.gateway(ioc)


@pytest.fixture
def client(site, gateway):
    return site.connect(gateway)


@pytest.fixture
def direct(site, ioc):
    return site.connect(ioc)
