"""Make the synthetic speech of `decoding.py`, and store an acoustic model's output for it.

    pip install torch transformers piper-tts scipy
    python benchmarks/speech.py dev.txt dev.npz --passages 8
    python benchmarks/speech.py test.txt test.npz --passages 24

A passage is some consecutive sentences from the middle of a document. Two Piper voices take the
passages in turn, white noise is added, and wav2vec2 gives each frame's log-probabilities. The
models come from Hugging Face.
"""

import argparse
import re
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from huggingface_hub import hf_hub_download
from piper import PiperVoice
from scipy.signal import resample_poly
from transformers import Wav2Vec2ForCTC, Wav2Vec2Processor

ACOUSTIC_MODEL = "facebook/wav2vec2-base-960h"
VOICES = (
    "en/en_US/ljspeech/medium/en_US-ljspeech-medium",
    "en/en_US/john/medium/en_US-john-medium",
)
SAMPLE_RATE = 16_000
SIGNAL_TO_NOISE_DB = 8.5
SPELLABLE = re.compile(r"[a-z' ]+")  # The acoustic model has no other labels.


def passage_of(document: str, words: int) -> list[str] | None:
    """Return the first long enough run of spellable sentences in the second half, if any."""
    sentences = document.splitlines()
    passage: list[str] = []
    for sentence in sentences[len(sentences) // 2 :]:
        passage = [*passage, sentence] if SPELLABLE.fullmatch(sentence) else []
        if len(" ".join(passage).split()) >= words:
            return passage
    return None


def choose_passages(text: str, count: int, words: int) -> list[list[str]]:
    """Draw documents with chances in proportion to their lengths, as a perplexity weighs them."""
    documents = [document for document in text.split("\n\n") if passage_of(document, words)]
    lengths = np.array([len(document) for document in documents])
    chosen = np.random.default_rng(0).choice(len(documents), count, False, lengths / lengths.sum())
    return [passage_of(documents[index], words) for index in sorted(chosen)]


def load_voice(name: str) -> PiperVoice:
    model = hf_hub_download("rhasspy/piper-voices", f"{name}.onnx")
    config = hf_hub_download("rhasspy/piper-voices", f"{name}.onnx.json")
    return PiperVoice.load(model, config)


def speak(voice: PiperVoice, sentence: str, random: np.random.Generator) -> np.ndarray:
    chunks = [chunk.audio_float_array for chunk in voice.synthesize(f"{sentence}.")]
    speech = resample_poly(np.concatenate(chunks), SAMPLE_RATE, voice.config.sample_rate)
    noise_level = speech.std() * 10 ** (-SIGNAL_TO_NOISE_DB / 20)
    return speech + random.normal(0, noise_level, len(speech))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", type=Path, help="a sentence a line, and blank lines between texts")
    parser.add_argument("output", type=Path)
    parser.add_argument("--passages", type=int, default=24)
    parser.add_argument("--words", type=int, default=750, help="the least in a passage")
    options = parser.parse_args()

    onnxruntime.set_seed(0)
    random = np.random.default_rng(0)
    voices = [load_voice(name) for name in VOICES]
    processor = Wav2Vec2Processor.from_pretrained(ACOUSTIC_MODEL)
    model = Wav2Vec2ForCTC.from_pretrained(ACOUSTIC_MODEL)
    passages = choose_passages(options.text.read_text("utf-8"), options.passages, options.words)
    log_probs = []
    for number, passage in enumerate(passages):
        for sentence in passage:
            audio = speak(voices[number % len(voices)], sentence, random)
            inputs = processor(audio, sampling_rate=SAMPLE_RATE, return_tensors="pt")
            with torch.inference_mode():
                log_probs.append(model(**inputs).logits[0].log_softmax(-1).numpy())
        print(f"Passage {number + 1} of {len(passages)}", flush=True)
    np.savez(
        options.output,
        labels=processor.tokenizer.convert_ids_to_tokens(range(model.config.vocab_size)),
        sentences=[sentence for passage in passages for sentence in passage],
        passage_lengths=[len(passage) for passage in passages],
        frame_counts=[len(frames) for frames in log_probs],
        log_probs=np.concatenate(log_probs),
    )


if __name__ == "__main__":
    main()
