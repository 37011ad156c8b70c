import sys
import warnings

import pytest

from torchda.cli import main


@pytest.fixture
def torchda(tmp_path, monkeypatch):
    """Runs the command in this process, which saves the imports. Returns the error message, if any."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

    def call(*arguments):
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", ["torchda", *map(str, arguments)])
        try:
            main()
        except SystemExit as stop:
            return stop.code
        return None

    return call
