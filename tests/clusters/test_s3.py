"""Stores on an S3 server, which runs on loopback with dummy keys."""

import contextlib
import os
import socket
import subprocess

import pytest
import xarray as xr

import ensemble
from ensemble.engine.store import lease
from ensemble.engine.store.folder import Overtaken
from ensemble.engine.store.locations import folder_at
from tests.clusters.s3_proxy import error, proxy
from tests.support import (
    BIN,
    ENSEMBLE,
    as_file,
    assert_same_bits,
    cells_computed,
    cells_done,
    cli,
    free_port,
    lasting,
    started,
    study,
    until,
)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module", autouse=True)
def bucket():
    import s3fs  # The quick tests collect this file without it.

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
    made = lasting(
        30, study("simulation", 1000, 1280, options={"burn_in": 100, "duration": 1500}), run
    )
    store = "s3://results/killed"
    command = "run", as_file(made, tmp_path), "--store", store, "--workers", 1
    with started(*ENSEMBLE, *command) as process:
        until(lambda: lease.read(folder_at(store)).get("state") == "running")
        with pytest.raises(ensemble.InputError, match="another run"):
            run(made, store)
        until(lambda: cells_done(store))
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


@pytest.fixture
def behave(monkeypatch):
    """Gives a function that puts a proxy with some behaviour before the server."""
    port = int(os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2])
    with contextlib.ExitStack() as stack:
        yield lambda behaviour: monkeypatch.setenv(
            "AWS_ENDPOINT_URL", stack.enter_context(proxy(port, behaviour))
        )


def refusing(is_refused):
    """A server that takes a right ETag for a wrong one, if it is written in a certain way."""

    def behaviour(request):
        tag = request.headers.get("If-Match")
        is_wrong = request.command == "PUT" and tag and is_refused(tag)
        return error(412, "PreconditionFailed") if is_wrong else request.forward()

    return behaviour


@pytest.mark.slow
@pytest.mark.parametrize("takes_quotes", [False, True], ids=["Ceph", "strict HTTP"])
def test_either_form_of_etag_serves_and_still_keeps_out_a_rival(run, behave, takes_quotes):
    refused = []

    def is_refused(tag):
        refused.append(tag.startswith('"') != takes_quotes)
        return refused[-1]

    behave(refusing(is_refused))
    store, larger = f"s3://results/quotes-{takes_quotes}", study(realizations=30)
    run(study(), store)
    assert_same_bits(run(larger, store), run(larger))
    assert lease.read(folder_at(store))["state"] == "complete"
    # Each of the two runs finds the form out once, though its two threads may both do so.
    assert sum(refused) <= 4 * (not takes_quotes) < len(refused)
    suspended = folder_at(store)
    with suspended.exclusive():
        suspended.put("file", b"first")
        folder_at(store).put("file", b"the rival's")
        for _ in range(2):
            with pytest.raises(Overtaken):
                suspended.put("file", b"stale")
    assert suspended.get("file") == b"the rival's"


@pytest.mark.slow
def test_a_write_that_was_stored_but_not_answered_is_no_rival(run, behave):
    lost, statuses = set(), []

    def lose_answers(request):
        """Hang up after storing the first lease, the first identity and the first root."""
        answer = request.forward()
        statuses.append(answer[0])
        is_chosen = request.path.endswith(("run.json", "identity", "unanswered/zarr.json"))
        if request.command == "PUT" and is_chosen and request.path not in lost:
            return lost.add(request.path)
        return answer

    behave(lose_answers)
    assert_same_bits(run(study(), "s3://results/unanswered"), run(study()))
    assert len(lost) == statuses.count(412) == 3


@pytest.mark.slow
def test_a_passing_conflict_is_retried_and_a_lasting_one_is_not_blamed_on_a_rival(behave):
    conflicts = [error(409, "ConditionalRequestConflict")] * 2
    always = refusing(lambda _: True)
    behave(lambda it: conflicts.pop() if it.command == "PUT" and conflicts else always(it))
    folder = folder_at("s3://results/conflicts")
    with folder.exclusive():
        folder.put("file", b"1")
        with pytest.raises(ensemble.RunError, match="although no other run has changed that file"):
            folder.put("file", b"2")
    assert folder.get("file") == b"1" and not conflicts


@pytest.mark.slow
def test_a_server_without_conditional_writes_is_used_with_a_warning(run, behave, caplog):
    def unconditional(request):
        is_conditional = "If-Match" in request.headers or "If-None-Match" in request.headers
        return error(501, "NotImplemented") if is_conditional else request.forward()

    behave(unconditional)
    assert_same_bits(run(study(), "s3://results/unconditional"), run(study()))
    assert caplog.text.count("has no conditional writes") == 1


@pytest.mark.slow
def test_a_listing_is_read_to_its_end(run, behave, bucket):
    def in_short_pages(request):
        """An empty page comes first, and each later one has one name."""
        if "list-type=2" not in request.path:
            return request.forward()
        if "continuation-token" not in request.path:
            more = (
                "<IsTruncated>true</IsTruncated><NextContinuationToken>go</NextContinuationToken>"
            )
            return 200, {}, f"<ListBucketResult>{more}</ListBucketResult>".encode()
        request.path = request.path.replace("&continuation-token=go", "") + "&max-keys=1"
        return request.forward()

    for name in ("a.csv", "b/1", "b/2", "b/3", "c.csv"):
        bucket.pipe_file(f"results/paged/{name}", b"1,2")
    behave(in_short_pages)
    folder = folder_at("s3://results/paged")
    assert sorted(folder.entries()) == ["a.csv", "b", "c.csv"]
    assert list(folder.keys("b")) == ["b/1", "b/2", "b/3"]
    with pytest.raises(ensemble.InputError, match="not an ensemble store"):
        run(study(), "s3://results/paged")
    assert len(bucket.find("results/paged")) == 5

    endless = b"<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"
    behave(lambda _: (200, {}, endless))
    with pytest.raises(ensemble.RunError, match="only a part of the list"):
        folder_at("s3://results/paged").entries()
