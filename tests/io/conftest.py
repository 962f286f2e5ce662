import warnings

import pytest

from bp_gym import BpGymWarning


@pytest.fixture
def allow_unused_data():
    """For an input with titles or attributes that the readers report, in a module whose warnings are errors."""
    warnings.filterwarnings("ignore", ".*(Not used|lines that neither place nor move)", BpGymWarning)


@pytest.fixture
def write_input(tmp_path):
    """Return a function that writes its text to a file, and returns the path."""

    def write_text(text):
        (tmp_path / "input").write_text(text, encoding="utf-8", newline="")
        return tmp_path / "input"

    return write_text
