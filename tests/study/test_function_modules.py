"""The user's own modules reach workers that lack them, and libraries stay where they are."""

import importlib
import sys

import pytest

import ensemble
from ensemble.analysis import doubts
from ensemble.engine.clusters.local import local
from ensemble.engine.clusters.pool import Need
from ensemble.study.functions import modules
from tests.support import defined, tasep

FILES = {
    "my_tools.py": "POWER = 1\ndef total(chain):\n    return (chain.p ** POWER).sum()",
    "my_package/__init__.py": "from . import first",
    "my_package/first.py": (
        "import functools, my_package\n"
        "@functools.cache\n"
        "def total(n):\n"
        "    from .second import TWO\n"
        "    return TWO + total(n - 1) if n else 0"
    ),
    "my_package/second.py": "TWO = 2",
    "my_folder/loose.py": "THREE = 3",
    "my_locked.py": "import threading\nLOCK = threading.Lock()",
}


@pytest.fixture(scope="module")
def elsewhere():
    """A client whose worker is a process that has none of the test's folders on its path."""
    with local(1)(Need(0, 0)) as pool:
        pool.client.wait_for_workers(1)
        yield pool.client


@pytest.fixture
def folder(elsewhere, tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for name in [name for name in sys.modules if name.startswith("my_")]:
        del sys.modules[name]


def computed(source, client, store, **scope):
    function = defined("def f(chain):\n " + source.replace("; ", "\n "), **scope)
    made = tasep(function, 2, realizations=2)
    return ensemble.run(made, store, client, progress=False).f.values.tolist()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import my_tools; return my_tools.total(chain)", 20),
        ("from my_tools import total; return total(chain)", 20),
        ("import importlib; return importlib.import_module('my_tools').total(chain)", 20),
        ("import my_package.first as first; return first.total(3)", 6),
        ("from my_folder import loose; return loose.THREE", 3),
        ("if chain.sites < 0: import my_missing; return 1", 1),
    ],
)
def test_a_module_that_is_imported_inside_the_function(source, expected, elsewhere, folder, store):
    assert computed(source, elsewhere, store) == [expected] * 2
    left = elsewhere.run(lambda: [n for n in __import__("sys").modules if n.startswith("my_")])
    assert [*left.values()] == [[]]


def test_each_run_has_a_module_as_it_is_then(elsewhere, folder):
    tools = importlib.import_module("my_tools")
    for tools.POWER in 2, 3:
        source, store = "import my_tools; return my_tools.total(chain)", folder / str(tools.POWER)
        assert computed(source, elsewhere, store) == [10 * 2**tools.POWER] * 2


def test_a_modules_functions_see_what_is_set_in_it(elsewhere, folder, store):
    source = "tools.POWER = 4; return tools.total(chain)"
    assert (
        computed(source, elsewhere, store, tools=importlib.import_module("my_tools")) == [160] * 2
    )


def test_a_module_that_cannot_be_sent_is_named_in_a_warning(client, folder, store):
    with pytest.warns(ensemble.AccuracyWarning, match="imports cannot be sent.*lock"):
        assert computed("import my_locked; return 1", client, store) == [1, 1]
    assert "imports cannot be sent" in doubts.of_cells(ensemble.open_store(store))[0]


def test_an_installed_library_is_no_module_of_the_users_wherever_it_lies(folder, monkeypatch):
    assert modules.is_users("my_package") and modules.is_users("my_tools")
    assert not any(map(modules.is_users, ["numpy", "json", "sys", "ensemble", "my_missing"]))
    (folder / "my_package-1.0.dist-info").mkdir()
    (folder / "my_package-1.0.dist-info/RECORD").write_text("my_package/__init__.py,,\n")
    assert not modules.is_users("my_package") and modules.is_users("my_tools")
    (loaded := folder / "lib/site-packages").mkdir(parents=True)
    (loaded / "my_loaded.py").write_text("")
    monkeypatch.syspath_prepend(loaded)
    assert importlib.import_module("my_loaded") and not modules.is_users("my_loaded")
