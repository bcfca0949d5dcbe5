import bz2
import codecs
import gzip
import io
import lzma
import pickle
import random
import sys
import tarfile
import unicodedata
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from corpus_views import documents, read_blocks, sentences

from daskmaxent.corpus import limits
from daskmaxent.corpus.words import WHITE_SPACE
from daskmaxent.errors import InputError, InputWarning
from daskmaxent.options import ReadOptions
from daskmaxent.storage import decoding
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import tokenize

pytestmark = pytest.mark.filterwarnings("error::daskmaxent.errors.InputWarning")

TEXT = "the café is open\nnull NA 007\n\nit costs €5\n"
DOCUMENTS = [["the café is open", "null NA 007"], ["it costs €5"]]
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings_need_no_option(save, mark, codec):
    assert documents(save("a.txt", (mark + TEXT).encode(codec))) == DOCUMENTS


def test_marks_left_by_concatenation_are_dropped(save):
    assert documents(save("a.txt", "\ufeffa\n\ufeffb\n")) == [["a", "b"]]


def test_a_code_page_is_never_guessed(save):
    path = save("a.txt", TEXT.encode("cp1252"))
    with pytest.raises(InputError, match=r"a\.txt, line 1: byte 0xE9 .*--encoding"):
        documents(path)
    assert documents(path, encoding="cp1252") == DOCUMENTS


def test_a_mark_outranks_the_option_and_unmarked_utf8_gets_a_warning(save):
    assert documents(save("a.txt", codecs.BOM_UTF8 + TEXT.encode()), encoding="cp1252") == DOCUMENTS
    with pytest.warns(InputWarning, match="looks like UTF-8"):
        documents(save("b.txt", TEXT), encoding="latin-1")


@pytest.mark.parametrize("encoding", ["klingon", "hex"])
def test_unknown_encoding(save, encoding):
    with pytest.raises(InputError, match="no such encoding"):
        documents(save("a.txt", TEXT), encoding=encoding)


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
@pytest.mark.parametrize(("bad", "cause"), [(b"\xff", "byte 0xFF"), (b"\0", "a NUL byte")])
def test_a_bad_byte_deep_in_a_file_is_placed(save, line_end, bad, cause):
    path = save("a.txt", ("é b c d e f g h i j".encode() + line_end) * 60_000 + bad + b" x\n")
    with pytest.raises(InputError, match=f"line 60001: {cause}"):
        list(read_blocks(path, ReadOptions()))


def test_a_file_cut_inside_a_character(save):
    with pytest.raises(InputError, match="line 2: the file ends inside a UTF-8 character"):
        documents(save("a.txt", "a\n€".encode()[:-1]))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("ending", ["", "\n", "\n\n\n", "\n\x1a"])
def test_line_ends(save, line_end, ending):
    assert documents(save("a.txt", (TEXT[:-1] + ending).replace("\n", line_end))) == DOCUMENTS


def test_decomposed_accents_are_composed(save):
    assert documents(save("a.txt", unicodedata.normalize("NFD", TEXT))) == DOCUMENTS


def test_all_white_space_separates_words(save):
    assert set(WHITE_SPACE) == set(filter(str.isspace, map(chr, range(sys.maxunicode + 1))))
    spaces = [space for space in WHITE_SPACE if space not in "\r\n"]
    path = save("a.txt", "".join(f"{space}a{space}b{space}\n" for space in spaces))
    assert documents(path) == [["a b"] * len(spaces)]


def test_other_invisible_characters_stay_in_the_word():
    assert documents(["a\u200cb \x1b[0m\x01"]) == [["a\u200cb \x1b[0m\x01"]]


def test_lowercase():
    assert documents(["The ÉTÉ ΟΔΟΣ <UNK> the"], lowercase=True) == [["the été οδος <unk> the"]]


def test_markers_change_nothing(save):
    marked = "".join(f"<s> {line} </s>\n" for line in TEXT.splitlines())
    assert documents(save("a.txt", marked)) == DOCUMENTS
    assert documents(["<S> a <unk> </S>"]) == [["a <unk>"]]


def test_marked_sentences_may_share_a_line():
    assert documents(["<s> a </s> <s> b </s> c </s> <s> </s>", "d"]) == [["a", "b c", "d"]]


def normalized_sentences(files, lowercase):
    expected = []
    for text in files:
        starts_document = True
        for line in text.split("\n"):
            if words := Normalizer(lowercase).words(line):
                expected.append((" ".join(words), starts_document, None))
            starts_document = not words
    return expected


@pytest.mark.parametrize("seed", range(24))
def test_any_chunk_and_block_size_gives_the_normalizers_words(save, monkeypatch, seed):
    rng = random.Random(seed)
    atoms = [*"aBé€İΣ😀 \t\xa0\u2028\u3000\x85\x1c\x01\u0301", "\n", "\n", "\n", " </s> ", "\n<s> "]
    files = ["a" * 9 + "".join(rng.choices(atoms, k=rng.randrange(60))) for _ in range(3)]
    files = [text.replace("</s> \n<s>", "</s> \n <S>") for text in files]
    codec, line_end = rng.choice(["utf-8", "utf-16", "utf-32"]), rng.choice(["\n", "\r\n", "\r"])
    paths = [
        save(f"{index}.txt", text.replace("\n", line_end).encode(codec))
        for index, text in enumerate(files)
    ]
    monkeypatch.setattr(decoding, "CHUNK_BYTES", rng.choice([1, 2, 3, 7, 1000]))
    lowercase = seed % 2 == 0
    for block_bytes in (1, rng.randrange(2, 60), 1 << 20):
        actual = sentences(paths, lowercase, block_bytes=block_bytes)
        assert actual == normalized_sentences(files, lowercase)


def test_blocks_pickle_small_and_digests_follow_content():
    def blocks(lines):
        return list(read_blocks(lines, ReadOptions(), block_bytes=1000))

    many = blocks(["a b c d e"] * 4000)
    assert len(many) == 40
    assert max(len(pickle.dumps(block)) for block in many) < 2000
    assert pickle.loads(pickle.dumps(many[1])).digest() == many[2].digest()
    assert many[0].digest() != many[1].digest()  # only the first starts a document
    assert blocks(["a b"])[0].digest() != blocks(["a c"])[0].digest()


def test_token_arrays_have_the_types_that_kernels_need():
    tokens = tokenize(read_blocks(["a b a"], ReadOptions())[0], Normalizer())
    assert tokens.tokens.tolist() == [0, 1, 0] and tokens.tokens.flags.writeable
    assert tokens.tokens.dtype == tokens.lengths.dtype == tokens.sentence_topics.dtype == np.int32
    assert tokens.words.type == pa.string() and tokens.input_order is None


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compression_is_told_by_content(save, suffix):
    compress = COMPRESSORS[suffix]
    two_members = compress(TEXT[:5].encode()) + compress(TEXT[5:].encode())
    assert documents(save(f"a.txt.{suffix}", two_members)) == DOCUMENTS
    assert documents(save("misnamed.txt", two_members)) == DOCUMENTS
    assert documents(save(f"unpacked.{suffix}", TEXT)) == DOCUMENTS


@pytest.mark.parametrize("suffix", COMPRESSORS)
@pytest.mark.parametrize("kept", [0, 8, 5000, -1])
def test_a_truncated_archive_is_refused(save, suffix, kept):
    data = COMPRESSORS[suffix](" \n".join(map(str, range(0, 10**8, 9973))).encode())
    with pytest.raises(InputError, match=rf"a\.{suffix}: the (\w+ data|archive) is truncated"):
        documents(save(f"a.{suffix}", data[:kept]))


def zipped(member):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(member, TEXT)
    return data.getvalue()


WRONG_FILE_TYPES = {
    "a ZIP archive": zipped("a.txt"),
    "an office file": zipped("[Content_Types].xml"),
    "a tar archive": gzip.compress(tarfile.TarInfo("a.txt").tobuf(), mtime=0),
    "a PDF file": b"%PDF-1.7\n1 0 obj\n",
    "an image": b"\x89PNG\r\n\x1a\n",
    "a sound file": b"RIFF\x24\x08\0\0WAVEfmt ",
    "an ARPA model": b"\n\\data\\\nngram 1=3\n",
    "an HTML or XML file": b"<!DOCTYPE html>\n<title>404</title>\n",
    "an SRILM binary model": b"SRILM_BINARY_NGRAM_002\nmaxorder 3\n",
    "a Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\n",
    "binary data": np.arange(5000, dtype=np.uint16).tobytes(),
}


@pytest.mark.parametrize("file_type", WRONG_FILE_TYPES)
@pytest.mark.parametrize("name", ["a.txt", "a.csv"])
def test_the_wrong_type_of_file_is_named(save, file_type, name):
    with pytest.raises(InputError, match=f"{name}.*this is {file_type}"):
        documents(save(name, WRONG_FILE_TYPES[file_type]))


@pytest.mark.parametrize("letter", ["x", "😀"])
def test_word_limit(save, letter):
    longest = letter * limits.MAX_WORD_CHARACTERS
    assert documents(save("a.txt", f"a\n{longest}\u3000b\n")) == [["a", f"{longest} b"]]
    for source, place in [
        (save("b.txt", f"a\nb {longest}x c\n"), r"b\.txt, line 2"),
        (save("b.tsv", f"text\na\n{longest}x\n"), r"b\.tsv, line 3"),
        (["a", longest + "x"], "Sentence 2"),
    ]:
        with pytest.raises(InputError, match=f"{place}: the word .* limit of 32,768"):
            documents(source)


def test_an_endless_line_is_refused_at_the_limit(monkeypatch):
    class Endless:
        bytes_read = 0

        def read(self, size):
            self.bytes_read += size
            return b"a " * (size // 2)

    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 3 << 20)
    monkeypatch.setattr(sys, "stdin", type("Pipe", (), {"buffer": Endless()}))
    with pytest.raises(InputError, match="standard input, line 1: the line is longer"):
        documents("-")
    assert sys.stdin.buffer.bytes_read <= 4 << 20


@pytest.mark.parametrize(
    ("name", "content"), [("a.txt", ""), ("a.txt", " \n\n"), ("a.tsv", ""), ("a.csv", "doc,text\n")]
)
def test_an_empty_sole_file_is_named(save, name, content):
    with pytest.raises(InputError, match=f"{name}: it is empty"):
        documents(save(name, content))
    assert documents([save(name, content), save("b.txt", "b")]) == [["b"]]
