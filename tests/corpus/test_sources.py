import gzip
import http.server
import io
import subprocess
import sys
import threading
from contextlib import suppress

import fsspec
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from corpus_views import documents, read_blocks, sentences

import daskmaxent
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, InputWarning
from daskmaxent.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::daskmaxent.errors.InputWarning")


def test_folders_and_globs_are_sorted_and_skip_clutter(save, tmp_path):
    for name in ["b.txt", "a.txt", "c/d.txt", ".DS_Store", "_SUCCESS", "a.txt~", ".git/HEAD"]:
        save(name, name)
    (tmp_path / "c" / "loop").symlink_to(tmp_path)
    assert documents(tmp_path) == [["a.txt"], ["b.txt"], ["c/d.txt"]]
    assert documents(f"{tmp_path}/*.txt") == [["a.txt"], ["b.txt"]]
    assert documents(save("[x].txt", "literal")) == [["literal"]]


def test_a_readme_among_the_data_gets_a_warning(save, tmp_path):
    save("README.md", "about")
    with pytest.warns(InputWarning, match="README.md is read as part of the corpus"):
        documents(tmp_path)


def test_small_files_share_a_block(save, tmp_path):
    for index in range(200):
        save(f"{index:03}.txt", f"w{index}\nx")
    assert len(list(read_blocks(tmp_path, ReadOptions()))) == 1
    assert documents(tmp_path) == [[f"w{index}", "x"] for index in range(200)]


def test_text_and_tables_mix(save):
    paths = [save("a.txt", "a"), save("b.csv", 'topic,text\nt,"b\n\nc"'), save("c.txt", "d\n\ne")]
    assert sentences(paths) == [
        ("a", True, None),
        ("b", True, "t"),
        ("c", False, "t"),
        ("d", True, None),
        ("e", True, None),
    ]


def test_missing_inputs_fail_before_any_reading(save, tmp_path):
    (tmp_path / "empty").mkdir()
    save("model/manifest.json", "{}")
    for name, cause in [
        ("absent.txt", "no such file"),
        ("*.csv", "no file matches"),
        ("empty", "the folder holds no files"),
        ("model", "a model or a prepared corpus"),
    ]:
        with pytest.raises(InputError, match=cause):
            Corpus([save("a.txt", "a"), tmp_path / name], ReadOptions()).blocks()


def test_a_list_of_strings_is_sentences_unless_it_names_files(save):
    path = str(save("a.txt", "from the file"))
    assert documents([path, path]) == [["from the file"]] * 2
    assert documents(["a b\n", "", "c\r\nd"]) == [["a b"], ["c", "d"]]
    assert documents(["see a.txt", path]) == [["see a.txt", path]]
    assert documents(["and/or", "example.org"]) == [["and/or", "example.org"]]
    for misspelt in ([path, "tpyo.dat"], ["tpyo.txt"]):
        with pytest.raises(InputError, match=r"tpyo\.\w+: no such file"):
            documents(misspelt)


def test_other_iterables_are_sentences():
    assert documents(iter(["a", "b"])) == documents(pd.Series(["a", "b"])) == [["a", "b"]]
    assert documents(pl.Series(["a", "b"])) == documents(pa.array(["a", "b"])) == [["a", "b"]]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "type NoneType"),
        ({"text": ["a"]}, "type dict"),
        ([["a", "b"]], "Sentence 1: it is of type list"),
        (["a", "\udce9"], "Sentence 2: it is not valid Unicode"),
    ],
)
def test_other_values_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        documents(source)


@pytest.mark.parametrize(
    "data", [b"a b\n", b"doc\ttext\n1\ta b\n", b'{"text": "a b"}', gzip.compress(b"a b", mtime=0)]
)
def test_standard_input_is_told_by_content(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert documents("-") == [["a b"]]


def test_urls(tmp_path):
    root = f"memory://{tmp_path.name}"
    store = fsspec.filesystem("memory")
    store.pipe({f"{root}/a.txt.gz": gzip.compress(b"a"), f"{root}/_SUCCESS": b"x"})
    with store.open(f"{root}/b/c.parquet", "wb") as file:
        pq.write_table(pa.table({"text": ["c"]}), file)
    assert documents(root) == [["a"], ["c"]]
    assert documents(f"{root}/*.gz") == documents([f"{root}/a.txt.gz"]) == [["a"]]
    with pytest.raises(InputError, match="absent: no such file"):
        documents(f"{root}/absent")
    with pytest.raises(InputError, match="nonsense://a: cannot open this kind of URL"):
        documents("nonsense://a")


@pytest.fixture
def serve(monkeypatch):
    """A server that ignores ranges, knows no HEAD, and gives its one file for every path."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", len(server.body) + server.missing)
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.write(server.body[:100])
                self.wfile.write(server.body[100:])

        def log_message(self, *_):
            pass

    def serve(name, body, missing=0):
        server.body, server.missing = body, missing
        return f"http://127.0.0.1:{server.server_port}/{name}"

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield serve
        server.shutdown()


def test_a_web_server_without_ranges(serve, tmp_path):
    lines = [f"{'the cat sat ' * 50}w{number}" for number in range(12_000)]
    text = "\n".join(lines).encode()
    assert daskmaxent.train(serve("a.txt", text), tmp_path / "m").info()["corpus"]["words"] == (
        151 * len(lines)
    )
    assert documents(serve("a.tsv.gz?key=1", gzip.compress(b"text\na b"))) == [["a b"]]
    pq.write_table(pa.table({"text": lines[:9]}), table := io.BytesIO())
    assert documents(serve("a.parquet", table.getvalue())) == [[line] for line in lines[:9]]
    with pytest.raises(InputError, match=r"a\.txt: cannot be read"):
        documents(serve("a.txt", text, missing=1))


def test_file_urls_are_paths(save, tmp_path):
    text, folder = save("my text/a.txt", "a b"), tmp_path / "my model"
    daskmaxent.train(text.as_uri(), folder.as_uri(), vocab=save("my words", "a").as_uri())
    daskmaxent.load(f"file://{folder}").export((tmp_path / "my.arpa").as_uri())
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        *("my model", "my text", "my words", "my.arpa")
    ]


def test_reading_needs_no_utf8_locale_and_no_heavy_library(save, tmp_path):
    save("a.csv", "doc,topic,text\n1,t,É\n2,,b\n1,t,c\n")
    save("b.jsonl", '{"text": "d"}\n')
    pq.write_table(pa.table({"text": ["e", None], "topic": [1.0, None]}), tmp_path / "c.parquet")
    script = """if True:
        import sys
        from daskmaxent.options import ReadOptions
        assert not {"numpy", "pyarrow"} & set(sys.modules)
        from daskmaxent.corpus.source import Corpus
        from daskmaxent.text.tokenizer import Normalizer, tokenize
        corpus = Corpus(sys.argv[1], ReadOptions())
        blocks = (tokenize(block, Normalizer(True)) for block in corpus.blocks())
        print(ascii([word for block in blocks for word in block.words.to_pylist()]))
        from daskmaxent.storage.arrow import from_strings
        from daskmaxent.storage.shuffle_file import ShuffleFile
        ShuffleFile.write(sys.argv[1] + "/empty", [{"label": from_strings([])}]).piece(0).read()
        print({"pandas", "dask", "numba", "fsspec"} & set(sys.modules))
    """
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    output = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path], env=locale, text=True
    )
    assert output == "['\\xe9', 'c', 'b', 'd', 'e']\nset()\n"
