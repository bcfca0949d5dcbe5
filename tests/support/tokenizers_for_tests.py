"""Small tokenisers of every sort, learnt from a made-up text, and text that is hard to cut."""

import functools
import io
import json
import random

import sentencepiece
import tokenizers

SYLLABLES = ["ka", "to", "mi", "ra", "su", "ne", "o", "\xe9", "Lo", "..", "."]
ODD = [
    *("\t", "  ", "\xa0", "\u3000", "\v", "\x01", "\u0301", "\xb4", "\ufb01", "\u2581", "\ufeff"),
    *("\u4e16\u754c", "\U0001f600", "<s>", "</s>", "<unk>", "[UNK]", "[NOISE]", "\u0130", "....."),
]
SENTENCEPIECE = {
    "bpe": {"model_type": "bpe"},
    "unigram": {},
    "bytes": {"model_type": "bpe", "byte_fallback": True, "vocab_size": 330},
    "added": {"user_defined_symbols": ["[NOISE]", "\t"], "normalization_rule_name": "identity"},
    "folding": {"normalization_rule_name": "nmt_nfkc_cf"},
    "joining": {"model_type": "bpe", "split_by_whitespace": False},
    "no-prefix": {"add_dummy_prefix": False},
    "suffix": {"treat_whitespace_as_suffix": True},
    "all-spaces": {"remove_extra_whitespaces": False},
    "icefall": {
        "user_defined_symbols": ["<blk>", "<sos/eos>"],
        "unk_id": 2,
        "bos_id": -1,
        "eos_id": -1,
    },
    "no-markers": {"bos_id": -1, "eos_id": -1, "unk_id": 2, "unk_piece": "[UNK]", "pad_id": 0},
}
HUGGING_FACE = ["byte-level", "word-piece", "metaspace"]


def sentences(seed, count, odd=0.0):
    generator = random.Random(seed)

    def part():
        return generator.choice(ODD if generator.random() < odd else SYLLABLES)

    def word():
        return "".join(part() for _ in range(generator.randint(1, 3)))

    return [" ".join(word() for _ in range(generator.randint(1, 9))) for _ in range(count)]


@functools.cache
def content(name):
    return _sentencepiece(name) if name in SENTENCEPIECE else _hugging_face(name)


def write(name, folder):
    path = folder / f"{name}.tokenizer"
    path.write_bytes(content(name))
    return path


def library_tokenize(name):
    """Return the library's own function from a line to its tokens, and its whole vocabulary."""
    if name in SENTENCEPIECE:
        processor = sentencepiece.SentencePieceProcessor(model_proto=content(name))
        pieces = processor.id_to_piece(list(range(processor.get_piece_size())))
        return functools.partial(processor.encode, out_type=str), pieces
    settings = json.loads(content(name)) | {"truncation": None}
    tokenizer = tokenizers.Tokenizer.from_str(json.dumps(settings))
    if hasattr(tokenizer, "compile"):
        tokenizer = tokenizer.compile()
    pieces = sorted(tokenizer.get_vocab(), key=tokenizer.token_to_id)
    if hasattr(tokenizer, "tokenize"):
        return functools.partial(tokenizer.tokenize, add_special_tokens=False), pieces
    return lambda line: tokenizer.encode(line, add_special_tokens=False).tokens, pieces


def _sentencepiece(name):
    model = io.BytesIO()
    options = {"vocab_size": 60, "hard_vocab_limit": False, "minloglevel": 2} | SENTENCEPIECE[name]
    text = iter(sentences(0, 300))
    sentencepiece.SentencePieceTrainer.train(sentence_iterator=text, model_writer=model, **options)
    return model.getvalue()


def _hugging_face(name):
    """Version 1 of the library cannot train, so the files are written here."""
    settings = {"byte-level": _byte_level, "word-piece": _word_piece, "metaspace": _metaspace}[
        name
    ]()
    flags = dict.fromkeys(["single_word", "lstrip", "rstrip", "normalized", "special"], False)
    size = len(settings["model"]["vocab"])
    added = [{"id": size + n, "content": t} | flags for n, t in enumerate(["[NOISE]", "  "])]
    truncation = {"direction": "Right", "max_length": 3, "strategy": "LongestFirst", "stride": 0}
    common = {"version": "1.0", "truncation": truncation, "padding": None, "added_tokens": added}
    return json.dumps(common | {"normalizer": None, "post_processor": None} | settings).encode()


def _numbered(tokens):
    return {token: number for number, token in enumerate(tokens)}


def _byte_level():
    visible = [*range(33, 127), *range(161, 173), *range(174, 256)]
    alphabet = map(chr, [*visible, *range(256, 512 - len(visible))])
    merges = ["k a", "t o", "m i", "\u0120 ka", ". ."]
    vocab = _numbered([*alphabet, *(merge.replace(" ", "") for merge in merges)])
    level = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True}
    model = {"type": "BPE", "vocab": vocab, "merges": merges}
    return {"pre_tokenizer": level, "decoder": level, "model": model}


def _word_piece():
    parts = ["ka", "to", "mi", "ra", "su", "ne", "o", "e", "lo"]
    vocab = _numbered(["[UNK]", ".", *parts, *(f"##{part}" for part in parts)])
    model = {"type": "WordPiece", "unk_token": "[UNK]", "vocab": vocab}
    model |= {"continuing_subword_prefix": "##", "max_input_chars_per_word": 100}
    flags = dict.fromkeys(
        ["clean_text", "handle_chinese_chars", "strip_accents", "lowercase"], True
    )
    return {
        "normalizer": {"type": "BertNormalizer"} | flags,
        "pre_tokenizer": {"type": "BertPreTokenizer"},
        "decoder": {"type": "WordPiece", "prefix": "##", "cleanup": True},
        "model": model,
    }


def _metaspace():
    pieces = library_tokenize("unigram")[1]
    vocab = [[piece, -1 - number / 10] for number, piece in enumerate(pieces)]
    spaces = {
        "type": "Metaspace",
        "replacement": "\u2581",
        "prepend_scheme": "always",
        "split": True,
    }
    model = {"type": "Unigram", "unk_id": 0, "vocab": vocab}
    return {"pre_tokenizer": spaces, "decoder": spaces, "model": model}
