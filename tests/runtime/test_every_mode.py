"""Each way of naming a cluster gives the local result, and unfit clusters are refused early."""

import re
import shutil
import socket
import ssl
import subprocess
import sys

import probes
import pytest
import runs
from deploying import CONFIGS
from distributed import Client
from outside_tools import command
from processes import Cluster, environment, open_and_close, wait_until
from runs import perplexity, undisturbed

from daskmaxent.errors import ClusterError, InputError

pytestmark = pytest.mark.clusters


def test_a_script_without_a_guard_trains_on_local_workers(tmp_path):
    runs.write_corpus(tmp_path)
    (tmp_path / "script.py").write_text(
        "import daskmaxent\n"
        "daskmaxent.train('train.tsv', 'model', workers=2, max_iterations=12, tolerance=0)\n"
        "print(daskmaxent.load('model').evaluate('test.tsv').perplexity)\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment(), capture_output=True
    )
    assert done.stderr == b""
    # It chose its own number of shards, so sums were rounded differently.
    assert float(done.stdout) == pytest.approx(undisturbed(), rel=1e-6)


def test_counts_priors_classes_and_the_cache_are_pruned_as_on_threads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs.train(runs.write_corpus(tmp_path), "prior", topic_words=0).export("prior.arpa")
    for number in range(3):
        lines = (f"w{n % 7} w{n} w{n + number} {1 + n % 5}\n" for n in range(200))
        (tmp_path / f"counts-{number}").write_text("".join(lines) + "w1 w2 </s> 9\n")
    cases = {
        "counts-*": {"counts": True, "prior": "prior.arpa"},
        "test.tsv": {"prior": "prior"},
        "train.tsv": {"order": 4},
        "t*.tsv": {"classes": 9, "skips": True, "cache": 30},
    }
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.add_worker()
        cluster.add_worker()
        for source, options in cases.items():
            for name, where in ("here", {}), ("there", {"scheduler": cluster.address}):
                runs.train(source, name, max_ngrams=1000, max_iterations=2, **options, **where)
            assert perplexity("there") == perplexity("here")


def test_a_users_client_and_a_shard_that_does_not_fit(tmp_path):
    def count_tasks(dask_scheduler):
        return len(dask_scheduler.tasks)

    corpus, counted = runs.write_corpus(tmp_path), tmp_path / "counted"
    with Cluster(tmp_path / "cluster") as cluster:
        # Dask is told not to act on the limit, which is below what an idle worker needs.
        settings = {
            f"DASK_DISTRIBUTED__WORKER__MEMORY__{key}": "False" for key in ("PAUSE", "SPILL")
        }
        cluster.add_worker("--memory-limit", "15MB", **settings)
        with Client(cluster.address) as client:
            command("prepare", corpus, "-o", counted, "--shards", 1)
            with pytest.raises(ClusterError, match=r"largest shard takes .* each has 2M") as caught:
                runs.train(counted, tmp_path / "model", client=client, shards=None)
            advised = int(re.search(r"--shards (\d+)", str(caught.value))[1])
            command("prepare", corpus, "-o", counted, "--shards", advised)
            runs.train(counted, tmp_path / "model", client=client, shards=None)
            wait_until(lambda: not any(client.run(probes.stored_keys).values()), "clean workers")
            wait_until(lambda: not client.run_on_scheduler(count_tasks), "a clean scheduler")
    assert perplexity(tmp_path / "model") == pytest.approx(undisturbed(), rel=1e-6)


def test_a_worker_that_cannot_see_a_folder(tmp_path):
    hidden = tmp_path / "hidden"
    hidden.mkdir()
    # In its own mount namespace, the worker finds the folder empty.
    hide = ("unshare", "-rm", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', hidden)
    if not shutil.which("unshare") or subprocess.run([*hide, "true"]).returncode:
        pytest.skip("mount namespaces are not available")
    corpus = runs.write_corpus(tmp_path)
    runs.train(corpus, tmp_path / "local", work_dir=hidden / "kept")
    with Cluster(tmp_path / "cluster") as cluster:
        cluster.add_worker(prefix=hide)
        where = {"scheduler": cluster.address}
        with pytest.raises(ClusterError, match=f"cannot see the work folder {hidden}/work"):
            runs.train(corpus, tmp_path / "model", work_dir=hidden / "work", **where)
        with pytest.raises(ClusterError, match=f"cannot see the output {hidden}/model"):
            runs.train(corpus, hidden / "model", work_dir=tmp_path / "work", **where)
        with pytest.raises(InputError, match="cannot see the prepared corpus"):
            runs.train(hidden / "kept" / "corpus", tmp_path / "model", **where)
    assert [path.name for path in hidden.iterdir()] == ["kept"]


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_mutual_tls(tmp_path):
    certs, strangers = tmp_path / "certs", tmp_path / "strangers"
    for folder in (certs, strangers):
        subprocess.run(["sh", CONFIGS / "make_certificates.sh", folder], check=True)

    def identity(role):
        return "--tls-cert", certs / f"{role}.pem", "--tls-key", certs / f"{role}.key"

    def cluster_file(name, text):
        (tmp_path / name).write_text(re.sub(r"tls://\S+", cluster.address, text))
        return tmp_path / name

    shipped = (CONFIGS / "tls.yaml").read_text()
    options = ("--protocol", "tls", "--tls-ca-file", certs / "ca.pem", *identity("scheduler"))
    with Cluster(tmp_path / "cluster", options=options) as cluster:
        cluster.add_worker(*identity("worker"))
        file = cluster_file("tls.yaml", shipped)
        runs.train(runs.write_corpus(tmp_path), tmp_path / "model", cluster=file)
        assert perplexity(tmp_path / "model") == undisturbed()

        # This one trusts the scheduler, so only the scheduler can be the one to refuse.
        anonymous = ssl.create_default_context(cafile=certs / "ca.pem")
        anonymous.check_hostname = False
        port = int(cluster.address.rpartition(":")[2])
        with (
            pytest.raises((ssl.SSLError, ConnectionError)),
            anonymous.wrap_socket(socket.create_connection(("127.0.0.1", port), 60)) as link,
        ):
            if not link.recv(1):  # An accepted peer gets Dask's greeting.
                raise ConnectionAbortedError
        stranger = cluster_file("other.yaml", shipped.replace("certs/client", "strangers/client"))
        for where in ({"cluster": stranger}, {"scheduler": cluster.address}):
            with pytest.raises(ClusterError, match="certificate"):
                open_and_close(**where, wait_seconds=1)
