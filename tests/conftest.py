import pytest
from hypothesis import HealthCheck, settings

import spatreg as sr

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def meuse():
    return sr.datasets.load("meuse")


@pytest.fixture
def grid():
    return sr.datasets.load("meuse_grid")


@pytest.fixture
def wheat():
    return sr.datasets.load("wheat2")


@pytest.fixture
def moscow():
    return sr.datasets.load("moscow")
