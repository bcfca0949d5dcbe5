"""Subwords and characters from raw text, beside SentencePiece and KenLM, which are timed together.

    python benchmarks/subwords.py train.tsv.gz test.tsv.gz --long-text train-10m.txt

lmplz and build_binary must be on PATH, built with -DKENLM_MAX_ORDER=12 or more.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import kenlm
import sentencepiece
from measuring import (
    DASKMAXENT,
    argument_parser,
    evaluate,
    in_turns,
    measure,
    plain_text,
    print_table,
    timed,
    warm_up,
)

import daskmaxent

_PIECES = 1024
Cutter = Callable[[list[str]], list[list[str]]]


def _characters(lines: list[str]) -> list[list[str]]:
    return [list("\u2581".join(line.split())) for line in lines]


def _learn(text: Path, model_type: str) -> tuple[Path, Cutter]:
    prefix = text.with_name(model_type)
    options = {"vocab_size": _PIECES, "character_coverage": 1.0, "minloglevel": 2}
    sentencepiece.SentencePieceTrainer.train(
        input=text, model_prefix=prefix, model_type=model_type, **options
    )
    path = prefix.with_suffix(".model")
    processor = sentencepiece.SentencePieceProcessor(model_file=str(path))
    return path, lambda lines: processor.encode(lines, out_type=str)


def _write_cut(text: Path, cut: Cutter) -> Path:
    path = text.with_suffix(".cut")
    lines = cut(text.read_text("utf-8").splitlines())
    path.write_text("".join(" ".join(tokens) + "\n" for tokens in lines), "utf-8")
    return path


def _train_kenlm(text: Path, cut: Cutter, order: int) -> Path:
    arpa = text.with_name("kenlm.arpa")
    files = ["--text", _write_cut(text, cut), "--arpa", arpa]
    measure(["lmplz", "-o", order, "-S", "4G", "--discount_fallback", *files])
    return arpa


def _training_row(train: Path, test: Path, flags: list, cut: Cutter, order: int) -> list[str]:
    model = train.with_name("model")
    command = [*DASKMAXENT, "train", train, "-o", model, "--order", order, *flags]
    peer_seconds, seconds = in_turns(
        [timed(_train_kenlm, train, cut, order), timed(measure, command)]
    )
    peer = evaluate(train.with_name("kenlm.arpa"), _write_cut(test, cut))["perplexity"]
    ours = evaluate(model, test)["perplexity"]
    return [
        f"{peer:.4f}",
        f"{ours:.4f} ({ours / peer - 1:+.1%})",
        f"{peer_seconds:.1f}",
        f"{seconds:.1f} ({seconds / peer_seconds:.2f})",
    ]


def _scoring_row(train: Path, text: Path, tokenizer: Path, cut: Cutter) -> list[str]:
    """Each contender starts anew, so that ours remembers no word from an earlier turn."""
    arpa = _train_kenlm(train, cut, 5)
    binary, compiled = arpa.with_suffix(".klm"), arpa.with_suffix(".bin")
    measure(["build_binary", arpa, binary])
    daskmaxent.load(arpa, tokenizer=tokenizer).compile(compiled)
    lines = text.read_text("utf-8").splitlines()

    def by_peers() -> None:
        model = kenlm.Model(str(binary))
        for tokens in cut(lines):
            model.score(" ".join(tokens))

    def by_command() -> float:
        return measure([*DASKMAXENT, "score", compiled, text]).seconds

    def by_sentence() -> float:
        model = daskmaxent.load(compiled)
        model._stored.normalizer.tokenizer._cut_words.clear()
        started = time.perf_counter()
        for line in lines:
            model.score(line)
        return time.perf_counter() - started

    peers, *ours = in_turns([timed(by_peers), by_sentence, by_command])
    return [f"{peers:.2f}", *(f"{seconds:.2f} ({seconds / peers:.2f})" for seconds in ours)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--long-text", type=Path, required=True, help="the text to time scoring on")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        train = plain_text(arguments.train, folder / "train.txt")
        test = plain_text(arguments.test, folder / "test.txt")
        long_text = plain_text(arguments.long_text, folder / "long.txt")
        learnt = {model_type: _learn(train, model_type) for model_type in ("bpe", "unigram")}
        path, cut_bpe = learnt["bpe"]
        rows = [["BPE, order 6", *_training_row(train, test, ["--tokenizer", path], cut_bpe, 6)]]
        for order in (6, 12):
            row = _training_row(train, test, ["--characters"], _characters, order)
            rows.append([f"characters, order {order}", *row])
        print_table(["tokens", "KenLM", "daskmaxent", "cutting and lmplz, s", "ours, s"], rows)
        rows = [[kind, *_scoring_row(train, long_text, *learnt[kind])] for kind in learnt]
        print_table(["pieces", "SentencePiece and kenlm, s", "Model.score", "score"], rows)


if __name__ == "__main__":
    main()
