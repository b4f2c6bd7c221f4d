import pytest

from hil_rig.report import paper_figures


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes longer than a small case."""
    monkeypatch.setattr(paper_figures, "as_png", lambda figures: b"")
    monkeypatch.setattr(paper_figures, "as_svg", lambda figure: "")
