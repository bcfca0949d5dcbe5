"""Corpus, work folder and model on S3, as a local moto server plays it."""

import itertools
import logging
import os

import fsspec.config
import pytest
import runs
from failing_store import failing_store
from outside_tools import command, outside_module, trained
from runs import perplexity, undisturbed

import daskmaxent
from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import MODEL
from daskmaxent.storage import files, folder
from daskmaxent.storage.s3 import outage
from daskmaxent.storage.s3.client import client_class

pytestmark = pytest.mark.clusters
s3fs = outside_module("s3fs")
moto_server = outside_module("moto.server")


def forget_credentials():
    s3fs.S3FileSystem.clear_instance_cache()
    client_class().clear_instance_cache()


@pytest.fixture(scope="module")
def store():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto_server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        forget_credentials()
        store = s3fs.S3FileSystem(use_listings_cache=False)
        store.mkdir("clusters")
        store.pipe("clusters/text/train.tsv", runs.table(0, 90).encode())
        yield store
        forget_credentials()
    server.stop()


@pytest.fixture
def requests(store, monkeypatch):
    """The names of the requests that daskmaxent makes."""
    names, call = [], s3fs.S3FileSystem._call_s3

    async def recording(self, name, *args, **options):
        if isinstance(self, client_class()):
            names.append(name)
        return await call(self, name, *args, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", recording)
    return names


@pytest.fixture
def relay(store, monkeypatch):
    """Stands between daskmaxent and the store, which daskmaxent has not heard from yet."""
    with failing_store(os.environ["AWS_ENDPOINT_URL"]) as relay:
        monkeypatch.setenv("AWS_ENDPOINT_URL", relay.endpoint)
        monkeypatch.setattr(client_class(), "patience", outage.Patience())
        client_class().clear_instance_cache()
        yield relay
        client_class().clear_instance_cache()


def test_workers_train_resume_and_replace(store):
    text, model, work = (f"s3://clusters/{name}" for name in ("text/*.tsv", "model", "work"))
    runs.train(text, model, work_dir=work, max_iterations=2, workers=2)
    assert perplexity(model) == undisturbed(2)
    runs.train(text, model, work_dir=work, max_iterations=3, resume=True)
    assert perplexity(model) == undisturbed(3)
    assert len(store.ls("clusters/model")) == 2  # The manifest, and only the new data.
    assert sorted(store.ls("clusters/work")) == ["clusters/work/checkpoint", "clusters/work/corpus"]

    runs.train(f"{work}/corpus", "s3://clusters/second/", max_iterations=3)
    assert perplexity("s3://clusters/second") == undisturbed(3)
    assert not store.exists("clusters/second.work")

    shard = store.glob("clusters/work/corpus/*/shard-00001.parquet")[0]
    store.pipe(shard, store.cat(shard)[:100])
    with pytest.raises(InputError, match=r"shard-00001\.parquet is truncated"):
        runs.train(f"{work}/corpus", model)
    assert perplexity(model) == undisturbed(3)


@pytest.mark.parametrize("options", [{"topic_words": 0}, {"classes": 4}], ids=str)
def test_a_model_is_pruned_and_selects_there(store, tmp_path, options):
    text = "s3://clusters/text/train.tsv"
    teacher = runs.train(text, "s3://clusters/teacher", max_iterations=2, **options)
    for output in "s3://clusters/small", tmp_path / "small":
        teacher.prune(output, 900, sample_words=20_000)
    assert perplexity("s3://clusters/small") == perplexity(tmp_path / "small")
    assert not store.exists("clusters/small.work")

    teacher.select(text, "s3://clusters/kept.tsv", fraction=0.3)
    teacher.select(runs.write_corpus(tmp_path), tmp_path / "kept.tsv", fraction=0.3)
    assert store.cat("clusters/kept.tsv") == (tmp_path / "kept.tsv").read_bytes()
    with pytest.raises(InputError, match="would replace an input"):
        teacher.select("s3://clusters/*.tsv", "s3://clusters/kept.tsv", fraction=0.3)
    with pytest.raises(InputError, match="would replace an input"):
        teacher.prune("s3://clusters/teacher/", 900)


def test_an_arpa_file_is_adapted_and_pruned_there(store, tmp_path):
    text, prior = "s3://clusters/text/train.tsv", "s3://clusters/prior.arpa"
    runs.train(text, tmp_path / "prior", topic_words=0).export(prior)
    options = {"prior": prior, "max_ngrams": 900, "max_iterations": 1, "shards": 2}
    for output in "s3://clusters/pruned", tmp_path / "pruned":
        runs.train(runs.table(1, 3).split("\t")[4::2], output, **options)
    assert perplexity("s3://clusters/pruned") == perplexity(tmp_path / "pruned")
    assert not store.exists("clusters/pruned.work")


def test_other_objects_are_never_replaced(store):
    with pytest.raises(InputError, match=r"not empty \(it holds train\.tsv\)"):
        runs.train(["a b"], "s3://clusters/text")
    assert store.exists("clusters/text/train.tsv")


def test_a_missing_bucket_is_named(store):
    with pytest.raises(FileNotFoundError, match="No such object or bucket: 's3://absent/model"):
        runs.train(["a b"], "s3://absent/model")


@pytest.mark.parametrize("size", [5, 9 << 20])
def test_a_failed_upload_leaves_the_earlier_object(store, size):
    with files.atomic_writer("s3://clusters/file") as file:
        file.write(b"earlier")
    with pytest.raises(ZeroDivisionError), files.atomic_writer("s3://clusters/file") as file:
        file.write(bytes(size))
        raise ZeroDivisionError
    assert files.read("s3://clusters/file") == b"earlier"
    assert not store.list_multipart_uploads("clusters")


@pytest.mark.parametrize("pieces", [[], [b"small ", b"file"]])
def test_a_small_file_takes_one_request_each_way(requests, pieces):
    with files.atomic_writer("s3://clusters/small") as file:
        file.writelines(pieces)
    assert files.read("s3://clusters/small") == b"".join(pieces)
    assert requests == ["put_object", "get_object"]


def test_a_folder_is_removed_in_batches(store, requests, monkeypatch):
    neighbours = ["clusters/batch/a*.work/kept", "clusters/batch/ab/kept"]
    for path in (*neighbours, *(f"clusters/batch/a*/{n % 2}/[{n}]" for n in range(5))):
        store.pipe_file(path, b"x")
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")
    files.remove("s3://clusters/batch/a*")
    assert requests == ["list_objects_v2", "delete_objects"] * 2
    assert store.find("clusters/batch") == neighbours
    files.remove(f"s3://{neighbours[0]}")
    assert store.find("clusters/batch") == neighbours[1:]


def test_a_store_that_refuses_batches_is_emptied_all_the_same(store, monkeypatch):
    call = s3fs.S3FileSystem._call_s3

    async def refusing(self, name, *args, **options):
        if name == "delete_objects":
            raise OSError("Missing required header for this request: Content-Md5")
        return await call(self, name, *args, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", refusing)
    store.pipe({"clusters/single/a": b"x", "clusters/single/b": b"x"})
    files.remove("s3://clusters/single")
    assert not store.find("clusters/single")


def test_one_large_write_goes_in_small_parts(store):
    data = bytes(range(256)) * (20 << 12)
    with files.atomic_writer("s3://clusters/large") as file:
        file.write(data)
    assert store.info("clusters/large")["ETag"].endswith('-3"')
    assert files.read("s3://clusters/large") == data


def test_missing_credentials_are_not_taken_for_a_missing_model(store, monkeypatch, tmp_path):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    forget_credentials()
    try:
        with pytest.raises(OSError, match=r"Unable to locate credentials.*s3://clusters/model"):
            perplexity("s3://clusters/model")
    finally:
        forget_credentials()


@pytest.mark.parametrize("name", ["run[12]", "r?n*"])
def test_no_path_is_a_pattern(store, name):
    """Another run's files have the names that this run's path would match."""
    bucket = f"patterns-{name.encode().hex()}"
    store.mkdir(bucket)
    trained(["a b"], f"s3://{bucket}/run1/model", work_dir=f"s3://{bucket}/run1/model.work")
    store.pipe(f"{bucket}/run1/model.work/daskmaxent-scratch/in-use", b"theirs")
    other_run_files = sorted(store.find(f"{bucket}/run1"))
    folder = f"s3://{bucket}/{name}"
    store.pipe_file(f"{folder}/text/a.txt", b"c d")
    command("prepare", f"{folder}/text", "-o", f"{folder}/prepared")
    for source in ("text", "prepared"):
        assert trained(f"{folder}/{source}", f"{folder}/model").vocabulary[3:] == ("c", "d")
    assert sorted(store.find(f"{bucket}/run1")) == other_run_files
    assert files.list_folder(folder) == ["model", "prepared", "text"]
    assert len(files.list_folder(f"{folder}/model")) == 2


def test_a_model_at_the_top_of_a_bucket_works_within_it(store):
    for bucket in ("top", "top.work"):
        store.mkdir(bucket)
    store.pipe("top.work/daskmaxent-scratch/theirs", b"theirs")
    for text in ("a b", "c d"):
        trained([text], "s3://top", checkpoint_seconds=0)
    assert daskmaxent.load("s3://top/").vocabulary[3:] == ("c", "d")
    assert len(store.ls("top")) == 2
    assert store.find("top.work") == ["top.work/daskmaxent-scratch/theirs"]


@pytest.mark.parametrize("fault", ["drop", "busy", "lose", "freeze"])
def test_requests_outlast_a_passing_fault(relay, monkeypatch, fault):
    timeouts = {"read_timeout": 0.1} if fault == "freeze" else {}
    monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": timeouts})
    files.write("s3://clusters/passing", b"earlier")
    faults = [fault] * 2  # s3fs would outlast one by itself.
    relay.fault = lambda *_: faults.pop() if faults else None
    files.write("s3://clusters/passing", b"later")
    faults += [fault] * 2
    assert files.read("s3://clusters/passing") == b"later"
    assert not faults


def test_a_large_file_outlasts_faults_in_its_parts_and_its_download(relay):
    data = bytes(range(256)) * (9 << 12)
    faults = {"PUT": ["drop", "busy", None, "lose", "busy"], "GET": ["drop", "busy", "cut"]}
    relay.fault = lambda method, _: faults[method].pop() if faults.get(method) else None
    with files.atomic_writer("s3://clusters/parts") as file:
        file.write(data)
    assert files.read("s3://clusters/parts") == data
    assert not any(faults.values())


def test_an_outage_in_the_middle_of_an_upload_names_the_object(relay, monkeypatch):
    monkeypatch.setenv(outage.WAIT_VARIABLE, "0")
    relay.fault = lambda *_: "busy"
    expected = pytest.raises(outage.StoreDownError, match="s3://clusters/unsent")
    with expected, files.atomic_writer("s3://clusters/unsent") as file:
        file.write(bytes(9 << 20))


def test_a_store_that_has_never_answered_gets_a_short_wait(relay, monkeypatch):
    monkeypatch.setattr(outage, "_FIRST_CONTACT_SECONDS", 0)
    relay.fault = lambda *_: "drop"
    with pytest.raises(OSError, match=r"cannot be reached .* endpoint comes from"):
        files.exists("s3://clusters/text")


@pytest.mark.parametrize("seconds", ["2m", "-1", "nan"])
def test_a_bad_wait_is_named(relay, monkeypatch, seconds):
    monkeypatch.setenv(outage.WAIT_VARIABLE, seconds)
    relay.fault = lambda *_: "busy"
    with pytest.raises(InputError, match=f"{outage.WAIT_VARIABLE} must be a number"):
        files.exists("s3://clusters/text")


def test_an_unreachable_manifest_is_not_taken_for_a_damaged_one(relay, store, monkeypatch):
    monkeypatch.setenv(outage.WAIT_VARIABLE, "0")
    monkeypatch.setattr(outage, "_REST_SECONDS", 0)
    store.pipe("clusters/kind/manifest.json", b'{"kind": "daskmaxent prepared corpus"}')
    store.pipe(f"clusters/kind/data-{'0' * 16}/table.parquet", b"x")
    relay.fault = lambda _, path: "busy" if path.endswith("manifest.json") else None
    with pytest.raises(outage.StoreDownError):
        folder.remove_stored_folder("s3://clusters/kind", MODEL)
    assert len(store.find("clusters/kind")) == 2


@pytest.mark.parametrize("last_answer", ["drop", "lose"])
def test_a_lasting_outage_ends_the_run_and_keeps_its_checkpoint(relay, monkeypatch, last_answer):
    """The store goes while it is sent the second checkpoint's manifest."""
    monkeypatch.setenv(outage.WAIT_VARIABLE, "0")
    text, model = "s3://clusters/text/train.tsv", f"s3://clusters/outage-{last_answer}"
    options = {"max_iterations": 3, "shards": 1, "checkpoint_seconds": 0}
    manifests, unanswered = itertools.count(1), []

    def fault(method, path):
        is_manifest = method == "PUT" and path.endswith("checkpoint/manifest.json")
        if unanswered or (is_manifest and next(manifests) == 2):
            unanswered.append(path)
            return last_answer if is_manifest else "drop"
        return None

    relay.fault = fault
    with pytest.raises(OSError, match=r"out of service for 0 s .* --resume.*manifest\.json"):
        runs.train(text, model, **options)
    assert len(set(unanswered)) <= 2  # Cleaning up does not wait too; a removal may be under way.

    relay.fault = lambda *_: None
    monkeypatch.setattr(outage, "_REST_SECONDS", 0)
    assert folder.has_manifest(f"{model}.work/checkpoint")
    runs.train(text, model, **options, resume=True)
    assert perplexity(model) == undisturbed(3, shards=1)
    assert not files.exists(f"{model}.work")
