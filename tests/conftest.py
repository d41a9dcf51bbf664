import importlib.util
import os

import pytest

from tests import real_data, s3_server

# No test, or process that one starts, may find real credentials or ask a metadata service.
os.environ.update(s3_server.ENVIRONMENT)


def pytest_collection_modifyitems(config, items):
    """Each stack has tests that the other cannot run."""
    needs = {"sgkit": "sgkit", "current": "dask_gateway"}
    lacking = [marker for marker, package in needs.items() if not importlib.util.find_spec(package)]
    deselected = [item for item in items if any(map(item.get_closest_marker, lacking))]
    config.hook.pytest_deselected(items=deselected)
    items[:] = [item for item in items if item not in deselected]


@pytest.fixture(scope="session")
def mouse_prefix(tmp_path_factory):
    return real_data.unpack_mouse(tmp_path_factory.mktemp("mouse"))


@pytest.fixture(scope="session")
def eur_folder(tmp_path_factory):
    return real_data.unpack_eur(tmp_path_factory.mktemp("eur"))
