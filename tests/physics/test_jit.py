"""The kernels' cache, and their bits on other processors, in processes of their own."""

import ast
import os
import platform
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import llvmlite
import numba
import numpy as np
import pytest

from ensemble.physics import streams
from ensemble.physics.compiling import cache, jit, sources
from tests.support import ROOT, can_run, cli, started

DRAW = """
from ensemble.physics import streams
print(streams.uniforms(1, 0, 3).sum(), sum(streams._uniforms.stats.cache_hits.values()))
"""


def python(code, *before, **options):
    result = subprocess.run(
        [*before, sys.executable, "-c", code], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_a_watch_learns_of_a_kernel_that_is_compiled_under_an_inner_watch():
    announced, start = [], time.perf_counter()
    with jit.watching(lambda: announced.append("outer")) as outer, jit.watching() as inner:
        inner.compiling()
        inner.compiling()
        inner.leave_out(100)
    assert (announced, outer.has_compiled) == (["outer"], True)
    assert 0 <= inner.seconds + 100 <= outer.seconds + 100 <= time.perf_counter() - start


@pytest.mark.slow
def test_of_many_processes_one_compiles_and_a_damaged_cache_costs_only_time(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    with (
        started(sys.executable, "-c", DRAW, env=env) as a,
        started(sys.executable, "-c", DRAW, env=env) as b,
        started(sys.executable, "-c", DRAW, env=env) as c,
    ):
        values, hits = zip(
            *(process.communicate()[0].split() for process in (a, b, c)), strict=True
        )
    (value,) = set(values)
    assert sorted(hits) == ["0", "1", "1"]
    assert python(DRAW, env=os.environ | env) == [value, "1"]
    for file in tmp_path.glob("ensemble/_uniforms-*"):
        file.write_bytes(file.read_bytes()[:100])
    assert python(DRAW, env=os.environ | env) == [value, "0"]


TINY = """
from ensemble.physics.compiling.jit import kernel
from . import constants

@kernel
def answer():
    return constants.VALUE
"""
ANSWER = """
from ensemble.physics.tiny import answer
print(answer(), sum(answer.stats.cache_hits.values()))
"""
EDIT = "open('ensemble/physics/constants.py', 'w').write('VALUE = 22')\n"


@pytest.fixture
def copy(tmp_path):
    """A copy of the package with a tiny kernel. Gives functions to write a file and to run code."""
    shutil.copytree(ROOT / "ensemble", tmp_path / "ensemble")

    def write(name, text):
        (tmp_path / "ensemble" / name).write_text(text)
        # The start of a process is known only to a second, so an edit must be older than that.
        os.utime(tmp_path / "ensemble" / name, (time.time() - 5,) * 2)

    def run(code, **env):
        cached = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return python(code, cwd=tmp_path, env=os.environ | cached | env)

    write("physics/tiny.py", TINY)
    write("physics/constants.py", "VALUE = 1")
    return write, run


@pytest.mark.slow
def test_an_edit_is_not_missed_however_its_file_is_imported(copy):
    write, run = copy
    assert run(ANSWER) == ["1", "0"]
    write("engine/unrelated.py", "")
    assert run(ANSWER, NUMBA_NUM_THREADS="1") == ["1", "1"]
    write("physics/constants.py", "VALUE = 22")
    assert run(ANSWER) == ["22", "0"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "value"),
    [("physics.tiny", "1"), ("physics.constants", "1"), ("physics.compiling.jit", "22")],
    ids=["after all imports", "before the cache is imported", "before the kernel is imported"],
)
def test_an_edit_under_a_running_process_leaves_no_wrong_code(copy, before, value):
    write, run = copy
    assert run(f"import ensemble.{before}\n{EDIT}{ANSWER}") == [value, "0"]
    for text, expected in ("VALUE = 22", "22"), ("VALUE = 1", "1"):
        write("physics/constants.py", text)
        assert run(ANSWER)[0] == expected


def test_other_libraries_and_settings_give_other_files(monkeypatch):
    files = streams._uniforms._cache._cache_file
    paths = [files._path("key")]
    changes = [(library, "__version__", "0") for library in (numba, llvmlite, np)]
    changes += [(numba.config, name, 7) for name in ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE")]
    for change in changes:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            paths.append(files._path("key"))
    assert len(set(paths)) == len(paths) and files._path("key") == paths[0]


def test_a_kernel_from_outside_the_package_is_not_cached():
    assert sources.digest("numba") is None and sources.digest(streams.__name__)


def test_physics_imports_only_files_that_its_digest_covers():
    modules = []
    for path in filter(sources._is_open_to_physics, sources._STAMPS):
        if path.startswith(sources._PHYSICS) or Path(path).stem in ("errors", "unwrapping"):
            for node in ast.walk(ast.parse(Path(path).read_bytes())):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    assert not getattr(node, "level", 0), path
                    start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    modules += [start + alias.name for alias in node.names]
    ours = {name.split(".")[1] for name in modules if name.startswith("ensemble.")}
    assert ours == {"physics", "errors", "unwrapping"}


def test_this_numba_has_the_private_names_that_make_it_quick():
    """If not, everything still works, but compiles at every start or runs more slowly."""
    assert isinstance(streams._uniforms._cache._cache_file, cache.Files)
    assert jit._UNCOUNTED and len(jit._INTERNAL) == 3


RENAMED = """
import numba, numba.core.caching as caching
from ensemble.physics.compiling import jit
caching.FunctionCache = type("Renamed", (), {"__init__": lambda *_: None})
jit._UNCOUNTED.clear()
"""


@pytest.mark.slow
def test_without_those_names_the_result_is_the_same():
    assert python(RENAMED + DRAW) == [python(DRAW)[0], "0"]


@pytest.mark.slow
def test_a_run_says_when_it_compiles_and_gives_no_time_meanwhile(tmp_path):
    def progress(store):
        words = (
            "localization",
            "--set",
            "realizations=4",
            "--workers",
            2,
            "--store",
            tmp_path / store,
        )
        return cli("run", *words, env={"NUMBA_CACHE_DIR": str(tmp_path)}).stderr

    first = progress("first")
    assert first.count("compiling") == 1 and not re.search(r"\(0%\).*time left \d", first)
    assert "compiling" not in progress("second")


@pytest.mark.skipif(not can_run("unshare", "-rm", "true"), reason="needs mount namespaces")
@pytest.mark.slow
def test_a_read_only_install_with_no_writable_home(tmp_path):
    shutil.copytree(ROOT / "ensemble", tmp_path / "install/ensemble")
    script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && cd "$0" && exec "$@"'
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "install"), "TMPDIR": str(tmp_path)}
    code = f"""
import ensemble
assert ensemble.__file__.startswith({str(tmp_path)!r})
rates = dict(p=0.5, q=0.5, deposition="uniform(0.6, 1)", evaporation="1 - deposition")
study = ensemble.Study(kind="spectrum", sites=8, realizations=2, rates=rates)
print(ensemble.run(study, {str(tmp_path / "store")!r}, workers=2).gap.count().values)
"""
    assert python(code, "unshare", "-rm", "sh", "-c", script, tmp_path / "install", env=env) == [
        "2"
    ]
    assert list(tmp_path.glob("ensemble-cache-*/_fill-*"))


BITS = """
import hashlib, numpy as np, ensemble
from ensemble.physics.model.observables import SIMULATED, Measurement
from ensemble.physics.monte_carlo.attempts import uniformization
from ensemble.physics.monte_carlo.passage import rows
from ensemble.physics.monte_carlo import choice, simulation
from ensemble.physics.scaling import carrying, localization, streaming
from tests.monte_carlo_checks import Run, cells_of, one_group
from tests.physics.test_recipes_in_scaling import IN_ONE_PASS, rings_of
from tests.scaling_reference import free_fermion_chain, paper_chain
# Runs as short as these would not go by passage times of their own accord.
choice.is_quicker = lambda *_: True
digest = hashlib.sha256()
protocol = Run(Measurement(SIMULATED, (2,), (1,), 2), 100, 300, 0.5)
OPTIONS = dict(initial=0.5, seed=0, burn_in=100, duration=300)
tasep = ensemble.Chain(1, 0, 0, 0, sites=70, boundary=ensemble.Boundary(0.3, 0, 0, 1))
ring = ensemble.Chain(0, np.linspace(0.2, 1, 50), 0, 0)
langmuir = ensemble.Chain(1, 0, 0, 0, sites=70, boundary=tasep.boundary, desorption=0.002)
pausing = ensemble.Chain(1, sites=70, rules={"1 -> 2": 0.1, "2. -> 1.": 0.2})
for chain in paper_chain(5000), free_fermion_chain(300, 1, 2), tasep, ring, langmuir, pausing:
    alone = ensemble.simulate(chain, **OPTIONS, lags=[1], max_distance=2)
    abreast = simulation.simulate([cells_of(chain, protocol, [0])[0] for _ in range(2)])
    shared = one_group(chain, protocol, 0, shares_clocks=True)
    for name, values in [*shared.items(), *alone.items(), *abreast.items()]:
        # The times go through a logarithm of NumPy's, which may differ in its last bit.
        digest.update(values.tobytes() * (not name.endswith("_time")))
for chain in paper_chain(5000), free_fermion_chain(300, 1, 2):
    digest.update(np.array(ensemble.inverse_lengths(chain, np.linspace(0, 2, 40))).tobytes())
    digest.update(np.array(ensemble.flow(chain, [0.01, 0.7, 1.9])).tobytes())
for rates in map(IN_ONE_PASS.get, ("the paper's", "zero couplings", "all four disordered")):
    found = localization.localization_of(rings_of(rates, 900, 11), np.array([0.7 + 0j]), "transfer")
    digest.update(np.array([*found.values()]).tobytes())
assert rows.run_leg.signatures
print(digest.hexdigest())
if SHOW_CODE:
    kernels = dict.fromkeys((carrying._carry_real, streaming._carry_real, rows.run_leg), "vfm")
    kernels[uniformization._carry] = "vpxor"
    for kernel, instruction in kernels.items():
        lines = kernel.inspect_asm(kernel.signatures[0]).splitlines()
        print(any(instruction in l and "ymm" in l for l in lines), any("zmm" in l for l in lines))
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor")
def test_avx2_is_vectorised_and_gives_the_same_bits(tmp_path):
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    digest, *code = python(f"SHOW_CODE = True\n{BITS}", env=os.environ | avx2, cwd=ROOT)
    assert [digest] == python(f"SHOW_CODE = False\n{BITS}", cwd=ROOT)
    assert code == ["True", "False"] * 4


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor")
def test_code_without_avx_and_with_eight_lanes_gives_the_same_bits(tmp_path):
    plain = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    code = f"SHOW_CODE = False\n{BITS}"
    eight = "from ensemble.physics.compiling import simd\nsimd.register_lanes = lambda: 8\n"
    assert python(eight + code, env=os.environ | plain, cwd=ROOT) == python(code, cwd=ROOT)


@pytest.mark.arm
@pytest.mark.timeout(3600)
def test_an_emulated_arm_processor_gives_the_same_bits(tmp_path):
    folder = Path(os.environ.get("ARM_FOLDER", tmp_path / "arm"))
    subprocess.run(["bash", ROOT / "tests/make_arm.sh", folder, sys.executable], check=True)
    env = os.environ | {"PYTHONPATH": f"{folder}/packages:{ROOT}", "NUMBA_CACHE_DIR": str(folder)}
    emulator = "qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", folder
    code = f"SHOW_CODE = False\n{BITS}\nimport platform\nprint(platform.machine())"
    command = [*emulator, folder / "usr/bin/python3.11", "-c", code]
    found = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    assert found.stdout.split() == [python(code, cwd=ROOT)[0], "aarch64"]
