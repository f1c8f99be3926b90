import ast
import pickle
import re

import pytest

from ihqsp import Message, open_scan, reconstruct
from ihqsp.runtime.messages import warning
from tests.small_scan import ROOT, SCANNER, disc_sinogram


def codes_in(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("note", "warning"):
            assert isinstance(node.args[0], ast.Constant), f"{path}:{node.lineno}"
            yield node.args[0].value


def test_the_manual_lists_exactly_the_codes_that_are_given():
    paths = [path for path in (ROOT / "runtime").rglob("*.py") if path.name != "messages.py"]
    listed = re.findall(r"^([a-z-]+),", (ROOT / "docs/data/messages.csv").read_text(), re.M)[1:]
    assert sorted(listed) == sorted({code for path in paths for code in codes_in(path)})


def test_a_message_is_still_a_string_and_keeps_its_code_in_a_pickle():
    message = pickle.loads(pickle.dumps(warning("residual", "too large")))
    assert (message, message.code, message.is_warning) == ("warning: too large", "residual", True)
    assert Message("a note") == "a note" and not Message("a note").is_warning


@pytest.mark.parametrize("call", [open_scan, reconstruct])
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(UserWarning, match="limited-angle") as caught:
        call(disc_sinogram()[:24], scanner=SCANNER.replace(views=24, arc_deg=90))
    assert {one.filename for one in caught} == {__file__}
