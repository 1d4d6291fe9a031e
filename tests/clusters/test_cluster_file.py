import pytest

from ensemble import InputError
from ensemble.engine.clusters.batch import check_memory, job_script
from ensemble.engine.clusters.cluster_file import ClusterFile
from tests.support import ROOT, cli


def loaded(tmp_path, text, name="cluster.yaml"):
    (tmp_path / name).write_text(text)
    return ClusterFile(str(tmp_path / name))


@pytest.mark.parametrize(
    ("system", "directive"),
    [
        ("slurm", "#SBATCH --cpus-per-task=4"),
        ("pbs", "#PBS -l select=1:ncpus=4"),
        ("sge", "#$ -l h_rt"),
        ("lsf", "#BSUB -n 4"),
        ("htcondor", "MY.DaskWorkerCores = 4"),
    ],
)
def test_every_system_gets_tls_and_no_dashboard(tmp_path, system, directive):
    more = {"htcondor": ", disk: 1GB", "lsf": ", use-stdin: true, lsf_units: mb"}.get(system, "")
    script = job_script(
        loaded(tmp_path, f"jobqueue: {{{system}: {{cores: 4, memory: 8GB{more}}}}}")
    )
    for part in (
        directive,
        "tls://",
        "--tls-key",
        "--nworkers 4",
        "--dashboard-address 127.0.0.1:0",
    ):
        assert part in script


@pytest.mark.parametrize(
    ("system", "walltime", "seconds"),
    [
        ("slurm", "12:00:00", 43200),
        ("slurm", "90", 5400),
        ("slurm", "2:30", 150),
        ("slurm", "1-12", 129600),
        ("pbs", "600", 600),
        ("lsf", "01:30", 5400),
    ],
)
def test_workers_retire_before_the_walltime(tmp_path, system, walltime, seconds):
    more = "\n  use-stdin: true" * (system == "lsf")
    file = loaded(tmp_path, f"{system}:\n  cores: 1\n  memory: 1GB\n  walltime: {walltime}{more}")
    assert 0.5 * seconds < file.lifetime < 0.95 * seconds
    assert f"--lifetime {file.lifetime:.0f}s" in job_script(file)


@pytest.mark.parametrize(
    ("system", "directives"),
    [
        ("sge", ["#$ -pe smp 32", "#$ -l h_vmem=1908M", "#$ -l h_rt=04:00:00"]),
        ("lsf", ["#BSUB -W 4:00\n", "#BSUB -n 32"]),
        ("htcondor", ["MY.DaskWorkerCores = 32", "MY.DaskWorkerDisk = 1000000000"]),
    ],
)
def test_the_file_for_pbs_serves_other_systems_as_it_says(tmp_path, system, directives):
    text = (ROOT / "deploy/pbs.yaml").read_text().replace("  pbs:", f"  {system}:")
    script = job_script(loaded(tmp_path, text))
    assert [part for part in [*directives, "--lifetime 13446s"] if part not in script] == []


def test_directives_of_ones_own_for_sge_stand(tmp_path):
    keys = "cores: 4, memory: 8GB, resource-spec: mem_free=2G, job-extra-directives: -pe threads 4"
    script = job_script(loaded(tmp_path, f"sge: {{{keys}}}"))
    assert "-pe threads 4" in script and "smp" not in script and "h_vmem" not in script


def test_workers_still_retire_if_only_the_stagger_is_given(tmp_path):
    keys = "cores: 1, memory: 1GB, walltime: 240, worker-extra-args: --lifetime-stagger 7s"
    script = job_script(loaded(tmp_path, f"slurm: {{{keys}}}"))
    assert "--lifetime 13446s" in script and script.count("--lifetime-stagger") == 1
    assert "--lifetime-stagger 7s" in script


def test_toml_and_sizes(tmp_path):
    base = '[slurm]\ncores = 4\nmemory = "8GB"\n'
    sizes = {
        "": (1, 1),
        "jobs = 3": (3, 3),
        "n_workers = 9": (3, 3),
        "adapt.maximum-jobs = 7": (0, 7),
    }
    for text, expected in sizes.items():
        file = loaded(tmp_path, base + text, "cluster.toml")
        assert (file.least_jobs, file.most_jobs) == expected
    assert "tls" not in job_script(loaded(tmp_path, base + "security = false", "cluster.toml"))
    with pytest.raises(InputError, match="raise memory or lower cores"):
        check_memory(file, 3 * 10**9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slrum: {cores: 1}", "did you mean 'slurm'"),
        ("slurm: {cores: 1, memory: 1GB, waltime: 5}", "did you mean 'walltime'"),
        ("slurm: {memory: 1GB}", "cores is missing"),
        ("slurm: {cores: 1, memory: lots}", "lots"),
        ("slurm: {cores: 1, memory: 1GB, walltime: soon}", "walltime: expected a time"),
        ("slurm: {cores: 1, memory: 1GB, jobs: 0}", "jobs: must be at least 1"),
        ("slurm: {cores: 1, memory: 1GB, jobs: 1, adapt: {}}", "either jobs or adapt"),
        ("slurm: {cores: 1, memory: 1GB, worker-extra-args: --lifetime soon}", "expected a time"),
        ("slurm: [", "not valid YAML"),
        ("slurm: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("", "expected a table"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


@pytest.mark.parametrize(("name", "directive"), [("slurm", "#SBATCH -t"), ("pbs", "#PBS -l wall")])
def test_a_dry_run_prints_the_job_script_and_writes_nothing(tmp_path, name, directive):
    file = ROOT / f"deploy/{name}.yaml"
    result = cli("run", "defect", "--cluster", file, "--dry-run", cwd=tmp_path)
    assert result.returncode == 0 and directive in result.stdout
    assert not list(tmp_path.iterdir())
