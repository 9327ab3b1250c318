import pytest

from cvx_sca.progress_bar import progress_bar


def test_a_notebook_gets_html_that_is_gone_at_the_end(monkeypatch):
    pytest.importorskip("IPython")
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    shown = []
    monkeypatch.setattr("IPython.core.display_functions.display", lambda data, **_: shown.append(data))
    with progress_bar() as show:
        show("a < b", 3, 8)
    assert '<progress value="3" max="8">' in shown[1]["text/html"]
    assert "a &lt; b" in shown[1]["text/html"]
    assert shown[-1] == {"text/plain": ""}


def test_a_log_file_gets_nothing(monkeypatch, capsys):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    with progress_bar() as show:
        show("work", 3, 8)
    assert capsys.readouterr() == ("", "")
