import importlib.util

import pytest

from tests import real_data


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
