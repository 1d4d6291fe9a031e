"""Stores on an S3 server, which runs on loopback with dummy keys."""

import os
import socket
import subprocess

import pytest
import s3fs
import xarray as xr

import ensemble
from ensemble.engine.store.folder import folder_at
from tests.support import (
    BIN,
    ENSEMBLE,
    as_file,
    assert_same_bits,
    cells_computed,
    cells_done,
    cli,
    free_port,
    started,
    study,
    until,
)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module", autouse=True)
def bucket():
    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    server = BIN / "moto_server", "-H", "127.0.0.1", "-p", port
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        with started(*server, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            until(lambda: is_listening(port))
            files = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
            files.mkdir("results")
            yield files


@pytest.mark.slow
def test_growth_and_repair(run, bucket):
    store, larger = "s3://results/a/grown.zarr", study(realizations=30, sweep={"omega": [0.1, 0.9]})
    run(study(), store)
    bucket.pipe_file("results/a/grown.zarr/inv_xi_p/c/0/0", b"damaged")
    assert_same_bits(run(larger, store), run(larger))
    assert_same_bits(xr.open_zarr(store).sortby("omega"), ensemble.open_store(store))


@pytest.mark.slow
def test_a_killed_run_resumes_and_a_live_one_is_not_disturbed(run, tmp_path):
    made, store = (
        study("simulation", 1000, 1280, options={"duration": 120000}),
        "s3://results/killed",
    )
    command = "run", as_file(made, tmp_path), "--store", store, "--workers", 1
    with started(*ENSEMBLE, *command) as process:
        until(lambda: cells_done(store))
        with pytest.raises(ensemble.InputError, match="another run"):
            run(made, store)
        process.kill()
    done = cells_done(store)
    assert 0 < done < 1280 == done + cells_computed(cli(*command).stderr)
    assert_same_bits(ensemble.open_store(store), run(made))


@pytest.mark.slow
def test_other_objects_and_absent_buckets_are_refused(run, bucket):
    bucket.pipe_file("results/theirs/data.csv", b"1,2")
    with pytest.raises(ensemble.InputError, match="not an ensemble store"):
        run(study(), "s3://results/theirs")
    assert bucket.find("results/theirs") == ["results/theirs/data.csv"]
    with pytest.raises(ensemble.InputError, match="bucket"):
        run(study(), "s3://absent/store")


@pytest.mark.slow
def test_a_driver_that_has_been_overtaken_cannot_write(bucket):
    suspended, successor = (folder_at("s3://results/fenced") for _ in range(2))
    with suspended.exclusive():
        suspended.put("seen", b"1")
        with successor.exclusive():
            assert successor.get("seen") == b"1" and successor.get("new") is None
            for key in ("seen", "new"):
                successor.put(key, b"2")
                with pytest.raises(ensemble.RunError, match="another run has taken over"):
                    suspended.put(key, b"stale")
                successor.put(key, b"3")
                assert successor.get(key) == b"3"
