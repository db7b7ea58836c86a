import pytest
from numpy.testing import assert_allclose

from timeloom import read_series


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it."""

    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return read


@pytest.fixture
def holds():
    """Check that a set holds just these pandas series, by id, each with its own stamps."""

    def holds(series, expected, variate=0):
        expected = expected if isinstance(expected, dict) else {series.items[0].id: expected}
        assert [item.id for item in series.items] == list(expected)
        for item, truth in zip(series.items, expected.values(), strict=True):
            assert list(item.timestamps) == list(truth.index)
            assert_allclose(item.values[variate], truth.to_numpy(float), rtol=1e-12)

    return holds
