"""The check of the released names, which .ci/run makes, sees each kind of break."""

import inspect

import pytest

import jaxsurv as js
from jaxsurv import _cli

pytest.importorskip("griffe", reason="griffe is in the lint extra")

from tests.regression import surface


def test_an_addition_passes(monkeypatch):
    monkeypatch.setattr(js.Fit, "conf_int", lambda self, level=0.95, kind="wald": None)
    monkeypatch.setattr(js.Fit, "new", lambda self: None, raising=False)
    surface.main([])


@pytest.mark.parametrize(
    ("replacement", "complaint"),
    [
        (lambda self: None, "Parameter was removed: level"),
        (lambda self, level=0.9: None, "Parameter default was changed: level"),
        (lambda self, *, level=0.95: None, "Parameter kind was changed: level"),
        (lambda self, kind="wald", level=0.95: None, "Positional parameter was moved: level"),
        (lambda self, level=0.95, *, kind: None, "Parameter was added as required"),
        (property(), "Public object points to a different kind of object"),
    ],
)
def test_a_changed_method_fails(monkeypatch, replacement, complaint):
    monkeypatch.setattr(js.Fit, "conf_int", replacement)
    with pytest.raises(SystemExit, match=f"jaxsurv.Fit.conf_int: {complaint}"):
        surface.main([])


def test_a_removed_name_fails(monkeypatch):
    monkeypatch.setattr(js, "__all__", [name for name in js.__all__ if name != "Hybrid"])
    with pytest.raises(SystemExit, match="Hybrid: Public object was removed"):
        surface.main([])


@pytest.mark.parametrize("is_removed", [True, False])
def test_a_removed_flag_or_a_new_default_fails(monkeypatch, is_removed):
    (command,) = (
        own.callback for own in _cli.app.registered_commands if own.callback.__name__ == "fit"
    )
    parameters = dict(inspect.signature(command).parameters)
    parameters["ties"] = parameters["ties"].replace(default="breslow")
    if is_removed:
        del parameters["ties"]
    signature = inspect.Signature(parameters.values())
    monkeypatch.setattr(command, "__signature__", signature, raising=False)
    with pytest.raises(SystemExit, match="jaxsurv fit --ties"):
        surface.main([])
