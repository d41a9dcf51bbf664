import importlib.util
import os

import pytest

from tests import real_data, s3_server

# No test, or process that one starts, may find real credentials or ask a metadata service.
os.environ.update(s3_server.ENVIRONMENT)


def pytest_collection_modifyitems(config, items):
    if importlib.util.find_spec("sgkit") is None:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("sgkit")])
        items[:] = [item for item in items if not item.get_closest_marker("sgkit")]


@pytest.fixture(scope="session")
def mouse_prefix(tmp_path_factory):
    return real_data.unpack_mouse(tmp_path_factory.mktemp("mouse"))


@pytest.fixture(scope="session")
def eur_folder(tmp_path_factory):
    return real_data.unpack_eur(tmp_path_factory.mktemp("eur"))
