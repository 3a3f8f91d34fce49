import pytest

import spatreg as sr


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "plots.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sr.read_table(path, **options)

    return read
