"""Our models fused into the real `generate`, of a tiny network and of Whisper."""

import math
import shutil
import subprocess
import wave

import numpy as np
import pytest
from outside_tools import outside_module, require, trained

import daskmaxent
from daskmaxent import InputError

pytestmark = pytest.mark.decoders
WHISPER = "openai/whisper-tiny"


@pytest.fixture(scope="module")
def torch():
    return outside_module("torch")


@pytest.fixture(scope="module")
def transformers():
    return outside_module("transformers")


@pytest.fixture(scope="module")
def processor_type():
    return outside_module("daskmaxent.adapters.transformers").LogitsProcessor


@pytest.fixture(scope="module")
def tokenizer(transformers):
    return transformers.AutoTokenizer.from_pretrained(WHISPER)


def cut(tokenizer, text):
    return " ".join(tokenizer.tokenize(f" {text}"))


@pytest.fixture(scope="module", params=[{}, {"classes": 5, "skips": True, "cache": 30}])
def model(request, speech, tokenizer, tmp_path_factory):
    lines = [cut(tokenizer, text) for text in speech.story]
    return trained(lines * 6, tmp_path_factory.mktemp("pieces") / "m", **request.param)


def expected_log_probs(model, tokenizer, ids, context=""):
    """Step through the text's tokens, and then score each of the model's."""
    state = model.start(context=context)
    for token in tokenizer.convert_ids_to_tokens(ids):
        if token == tokenizer.eos_token and state != model.start(context=context):
            _, state = model.step(state, "</s>")
        elif not token.startswith("<|"):
            _, state = model.step(state, token)
    log_probs = np.full(len(tokenizer), model.step(state, "<unk>")[0])
    for word in model.vocabulary[3:]:
        log_probs[tokenizer.convert_tokens_to_ids(word)] = model.step(state, word)[0]
    log_probs[tokenizer.eos_token_id] = model.step(state, "</s>")[0]
    log_probs[tokenizer.eos_token_id + 1 :] = 0  # The task, the languages and the timestamps.
    return math.log(10) * log_probs


@pytest.mark.parametrize("beams", [1, 3])
def test_every_row_of_a_search_gets_the_scores_of_its_own_tokens(
    torch, transformers, processor_type, tokenizer, model, beams
):
    torch.manual_seed(0)
    end = tokenizer.eos_token_id
    sizes = {"vocab_size": len(tokenizer) + 7, "n_embd": 8, "n_layer": 1, "n_head": 1}
    config = transformers.GPT2Config(**sizes, bos_token_id=end, eos_token_id=end, pad_token_id=end)
    network = transformers.GPT2LMHeadModel(config).eval()
    context = cut(tokenizer, "the lamp was safe") + "\n"
    processor = processor_type(model, tokenizer, 0.7, context=context)
    checked_rows = []

    def checking(input_ids, scores):
        fused = processor(input_ids, scores)
        for ids, added in zip(input_ids.tolist(), (fused - scores).numpy(), strict=True):
            text_ids = [token_id for token_id in ids if token_id < len(tokenizer)]
            expected = 0.7 * expected_log_probs(model, tokenizer, text_ids, context)
            np.testing.assert_allclose(added, np.pad(expected, (0, 7)), atol=1e-4)
            checked_rows.append(ids)
        # The network knows nothing, so it would choose tokens that our model does not judge.
        return fused.masked_fill(torch.arange(scores.shape[-1]) > end, -math.inf)

    timestamp = tokenizer.convert_tokens_to_ids("<|0.02|>")
    the, he = tokenizer.convert_tokens_to_ids(["Ġthe", "Ġhe"])
    for prompts in ([[end, end, the], [timestamp, he, len(tokenizer) + 1]], [[end, he]]):
        prompts = torch.tensor(prompts)
        output = network.generate(
            prompts,
            attention_mask=torch.ones_like(prompts),
            logits_processor=transformers.LogitsProcessorList([checking]),
            num_beams=beams,
            max_new_tokens=6,
        )
        assert set(output[:, -1].tolist()) <= {
            end,
            *tokenizer.convert_tokens_to_ids(model.vocabulary),
        }
    assert len(checked_rows) > 10 * beams


@pytest.mark.parametrize("beams", [1, 3])
def test_it_teaches_whisper_a_spelling(transformers, processor_type, tokenizer, tmp_path, beams):
    require(shutil.which("flite"), "flite")
    said = "He carried the flower and the candles up the stairs."
    subprocess.run(["flite", "-voice", "rms", "-t", said, tmp_path / "said.wav"], check=True)
    with wave.open(str(tmp_path / "said.wav")) as file:
        audio = np.frombuffer(file.readframes(file.getnframes()), np.int16) / 2**15
    extractor = transformers.AutoFeatureExtractor.from_pretrained(WHISPER)
    features = extractor(audio, sampling_rate=16_000, return_tensors="pt").input_features
    whisper = transformers.WhisperForConditionalGeneration.from_pretrained(WHISPER)

    def transcript(*processors):
        processors = transformers.LogitsProcessorList(processors)
        ids = whisper.generate(
            features, language="en", num_beams=beams, logits_processor=processors
        )
        return tokenizer.decode(ids[0], skip_special_tokens=True).strip()

    meant = said.replace("flower", "flour")
    model = trained([cut(tokenizer, meant)] * 20, tmp_path / "m")
    assert transcript() == said
    assert transcript(processor_type(model, tokenizer, 0.5)) == meant


def test_mistakes_get_messages(torch, processor_type, tokenizer, model, tmp_path):
    processor = processor_type(model, tokenizer, 1.0)
    for wrong in (-1, len(tokenizer)):
        with pytest.raises(InputError, match="out of range"):
            processor(torch.tensor([[wrong]]), torch.zeros(1, len(tokenizer)))
    with pytest.raises(InputError, match="match no word"):
        processor_type(trained(["жук паук"], tmp_path / "m"), tokenizer, 1.0)
    with pytest.warns(daskmaxent.InputWarning, match="that the tokenizer has cut"):
        processor_type(trained(["the lighthouses rowboats"], tmp_path / "m"), tokenizer, 1.0)
