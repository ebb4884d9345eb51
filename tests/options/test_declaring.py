"""One declaration reaches every front end."""

import inspect
import subprocess
import sys
import textwrap

import pytest

import torchpic
from tests.released.surface import printed
from torchpic.lightning import PICCoxModule
from torchpic.options.declaring import declared
from torchpic.options.fit import FitOptions
from torchpic.sklearn import PICCox

TAKERS = [torchpic.fit, torchpic.fit_batch, torchpic.split_refit, torchpic.selection_stability]


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("taker", [*TAKERS, PICCox.__init__, PICCoxModule.__init__])
def test_help_shows_every_option_with_its_default(taker):
    parameters = inspect.signature(taker).parameters
    assert not [one for one in parameters.values() if one.kind == one.VAR_KEYWORD]
    for name, option in declared(FitOptions).items():
        # The module fits the predictor behind a backbone, so its default is its own.
        is_own = (taker, name) == (PICCoxModule.__init__, "predictor")
        assert parameters[name].default == (None if is_own else option.default)
        assert f"{name}: {option.help}" in words(taker.__doc__) or name == "lam"


@pytest.mark.parametrize("command", ["fit", "screen"])
def test_a_command_shows_every_option_with_its_help(command):
    shown = words(printed(command, "--help-all"))
    for name, option in declared(FitOptions).items():
        assert f"--model.{name} " in shown
        assert option.help[:25] in shown


def test_a_new_option_needs_one_declaration(tmp_path):
    script = """
        import gc, pathlib, sys, types
        gc.disable()
        import torchpic.options
        path = pathlib.Path(torchpic.options.__file__).with_name("fit.py")
        line = "    novel: Annotated[int, Option(7, count(1), 'A new option.')]"
        module = sys.modules["torchpic.options.fit"] = types.ModuleType("torchpic.options.fit")
        exec(path.read_text("utf-8").replace("    tol: ", line + "\\n    tol: "), vars(module))

        import numpy as np, sklearn.base, torchpic
        from torchpic.cli import main
        from torchpic.sklearn import PICCox
        data = torchpic.data.simulate(40, 3, 1)
        given = data.x, data.event, data.time
        assert torchpic.fit(*given).options["novel"] == 7
        assert torchpic.fit_batch(*given, novel=2)[0].options["novel"] == 2
        model = sklearn.base.clone(PICCox(novel=3)).fit(data.x, np.rec.fromarrays(given[1:]))
        assert model.result_.options["novel"] == 3
        assert main("fit --data.path builtin:lung --model.novel 4 --out out".split()) == 0
        assert torchpic.load("out/model.pt").options["novel"] == 4
        assert main("screen --data.path builtin:lung --model.novel 0".split()) == 1
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--model.novel is 0" in done.stderr
