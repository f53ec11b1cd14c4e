import os

import pytest
from hypothesis import settings

from rig.network import Network, why_no_namespaces
from rig.records import DATABASE
from rig.site import Site

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    print(site.logs())  # pytest shows this for a test that fails
    site.close()


@pytest.fixture
def network(site):
    if reason := why_no_namespaces():
        assert not os.environ.get("CI"), reason
        pytest.skip(reason)
    return site.keep(Network())


@pytest.fixture
def ioc(site):
    return site.ioc(DATABASE)


@pytest.fixture
def gateway(site, ioc):
    return site.gateway(ioc)


@pytest.fixture
def client(site, gateway):
    return site.connect(gateway)


@pytest.fixture
def direct(site, ioc):
    return site.connect(ioc)
