import pytest

import ecogscale as es


@pytest.fixture(scope="session")
def coarse():
    pytest.importorskip("openmeeg")
    anatomy = es.sources.Anatomy.template(vertices=162)
    anatomy.head.solve()
    return anatomy
