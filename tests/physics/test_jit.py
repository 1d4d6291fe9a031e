"""The kernels' cache, and their bits on other processors, in processes of their own."""

import os
import platform
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, can_run, started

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


@pytest.mark.slow
def test_many_compile_at_once_and_a_damaged_cache_costs_only_time(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    with (
        started(sys.executable, "-c", DRAW, env=env) as a,
        started(sys.executable, "-c", DRAW, env=env) as b,
        started(sys.executable, "-c", DRAW, env=env) as c,
    ):
        (value,) = {process.communicate()[0].split()[0] for process in (a, b, c)}
    assert python(DRAW, env=os.environ | env) == [value, "1"]
    for file in tmp_path.glob("ensemble/_uniforms-*"):
        file.write_bytes(file.read_bytes()[:100])
    assert python(DRAW, env=os.environ | env) == [value, "0"]


@pytest.mark.slow
def test_an_edit_to_an_imported_helper_is_not_missed(tmp_path):
    shutil.copytree(ROOT / "ensemble", tmp_path / "ensemble")
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    value, _ = python(DRAW, **options)
    helper = tmp_path / "ensemble/physics/simd.py"
    helper.write_text(helper.read_text().replace('"- xor xor"', '"- or_ or_"'))
    assert python(DRAW, **options)[0] != value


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
    assert list(tmp_path.glob("ensemble-cache-*/_uniforms-*"))


BITS = """
import hashlib, numpy as np, ensemble
from ensemble.physics.monte_carlo import uniformization
from ensemble.physics.monte_carlo.schedule import Protocol
from ensemble.physics.observables import OBSERVABLES, Measurement
from ensemble.physics.scaling import carrying
from tests.monte_carlo_checks import one_group
from tests.scaling_reference import free_fermion_chain, paper_chain
digest = hashlib.sha256()
protocol = Protocol(Measurement(tuple(OBSERVABLES), (2,), (1,), 2), 100, 300, 0.5)
tasep = ensemble.Chain(1, 0, 0, 0, sites=70, boundary=ensemble.Boundary(0.3, 0, 0, 1))
for chain in paper_chain(5000), free_fermion_chain(300, 1, 2), tasep:
    alone = ensemble.simulate(chain, duration=300, lags=[1], max_distance=2)
    for name, values in [*one_group(chain, protocol, 0).items(), *alone.items()]:
        # The times go through a logarithm of NumPy's, which may differ in its last bit.
        digest.update(values.tobytes() * (not name.endswith("_time")))
for chain in paper_chain(5000), free_fermion_chain(300, 1, 2):
    digest.update(np.array(ensemble.inverse_lengths(chain, np.linspace(0, 2, 40))).tobytes())
    digest.update(np.array(ensemble.flow(chain, [0.7, 1.9])).tobytes())
print(digest.hexdigest())
if SHOW_CODE:
    for kernel, instruction in (uniformization._carry, "vpxor"), (carrying._carry_real, "vfm"):
        lines = kernel.inspect_asm(kernel.signatures[0]).splitlines()
        print(any(instruction in l and "ymm" in l for l in lines), any("zmm" in l for l in lines))
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor")
def test_avx2_is_vectorised_and_gives_the_same_bits(tmp_path):
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    digest, *code = python(f"SHOW_CODE = True\n{BITS}", env=os.environ | avx2, cwd=ROOT)
    assert [digest] == python(f"SHOW_CODE = False\n{BITS}", cwd=ROOT)
    assert code == ["True", "False"] * 2


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 processor")
def test_code_without_avx_and_with_eight_lanes_gives_the_same_bits(tmp_path):
    plain = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    code = f"SHOW_CODE = False\n{BITS}"
    eight = "from ensemble.physics import simd\nsimd.register_lanes = lambda: 8\n"
    assert python(eight + code, env=os.environ | plain, cwd=ROOT) == python(code, cwd=ROOT)
