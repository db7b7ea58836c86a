import pytest


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    """Drawing takes longer than these fusions do. The command's test draws."""
    monkeypatch.setattr("fuse.fusion.save_plots", lambda *_: None)
