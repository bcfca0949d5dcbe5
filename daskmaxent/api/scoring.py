"""The methods of `Model` that describe it, and that score a sentence or a word at a time."""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

from daskmaxent.errors import InputError, warn
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.batch import Batch, Labels
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.text.subwords.base import LibraryTokenizer
from daskmaxent.text.vocabulary import MARKERS
from daskmaxent.util.arguments import as_text, as_texts, as_topic
from daskmaxent.util.array_types import Floats


class ScoringMethods:
    def __init__(self, stored: StoredModel, encoding: str | None = None) -> None:
        self._stored = stored
        self._encoding = encoding
        self._source = ModelSource(stored, OpenOptions(encoding, notify=warn))
        self._last_labels: tuple[tuple | None, Labels | None] = None, None
        """A decoder asks for a batch over the same tokens for each utterance."""

    def __contains__(self, word: str | bytes) -> bool:
        """Return whether the word, once normalised, is in the vocabulary."""
        return self._lm.knows(as_text(word, "word"))

    @cached_property
    def _lm(self) -> CompiledModel:
        return language_model(self._source)

    @cached_property
    def _step(self) -> Callable[[State, str], tuple[float, State]]:
        return self._lm.step  # A decoder calls this so often that one look-up counts.

    @property
    def order(self) -> int:
        """The length of the model's longest n-grams, in words."""
        return self._stored.order

    @property
    def topics(self) -> tuple[str, ...]:
        """The names that `topic=` accepts. A model without topics has none."""
        return self._stored.topics

    @cached_property
    def vocabulary(self) -> tuple[str, ...]:
        """`<s>`, `</s>`, `<unk>` and then the words, in the order that `distribution` uses."""
        symbols = self._stored.vocabulary.symbols.to_pylist()
        if isinstance(tokenizer := self._stored.normalizer.tokenizer, LibraryTokenizer):
            symbols[len(MARKERS) :] = tokenizer.tokens_of(symbols[len(MARKERS) :])
        return tuple(symbols)

    def tokenize(self, text: str | bytes) -> list[str]:
        """Return a sentence's tokens, as the model's tokeniser gives them, or else its words.

        Example:
            >>> model.tokenize("the  cat")
            ['the', 'cat']
        """
        normalizer, text = self._stored.normalizer, as_text(text, "text")
        if normalizer.tokenizer is None:
            return normalizer.words(text)
        return normalizer.tokenizer.tokenize(normalizer.for_tokenizer(text))

    def detokenize(self, tokens: Iterable[str | bytes]) -> str:
        """Return the text of some tokens. It lacks whatever normalising took away.

        Example:
            >>> model.detokenize(["the", "cat"])
            'the cat'
        """
        texts = as_texts(tokens, "token")
        tokenizer = self._stored.normalizer.tokenizer
        return " ".join(texts) if tokenizer is None else tokenizer.detokenize(texts)

    def info(self) -> dict[str, Any]:
        """Return a dictionary of what `daskmaxent info --json` prints.

        Every model has `order`, `vocabulary_size`, `topics` and `features` (a count by group). One
        that is not from an ARPA file also has `corpus`, `penalties`, `settings` and `training`.

        Example:
            >>> model.info()["corpus"]["words"]
            180
        """
        return self._stored.info()

    def score(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True, *, topic: str | None = None
    ) -> float:
        """Return the log10 probability of a sentence, as a document of its own.

        Args:
            sentence: The words. Each `</s>` that is written is scored.
            bos: Whether the first word comes after `<s>`. A `<s>` at the start stands for this.
            eos: Whether `</s>` is scored after the last word. One at the end stands for this.
            topic: One of `topics`. By default it is inferred from the earlier words.

        Example:
            >>> round(model.score("the cat sat"), 1)
            -0.5
        """
        # The common case makes no further call, since a decoder may come here millions of times.
        text = sentence if type(sentence) is str else as_text(sentence, "sentence")
        return self._lm.score_text(text, bos, eos, topic if topic is None else as_topic(topic))

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """Score each token of a sentence, as `score` does.

        Returns:
            An iterator with a tuple for each token: its log10 probability, the length of the
            longest n-gram that matches, and whether it is unknown. With word classes, an n-gram
            matches if it has a weight for the token or its class.

        Example:
            >>> [(length, oov) for _, length, oov in model.full_scores("the cat flew")]
            [(2, False), (3, False), (1, True), (1, False)]
        """
        return self._lm.full_scores(as_text(sentence, "sentence"), bos, eos)

    def perplexity(self, sentence: str | bytes) -> float:
        """Return `10 ** (-score(sentence) / tokens)`, where the tokens are the words and `</s>`.

        It counts unknown words, which `evaluate` leaves out.

        Example:
            >>> round(model.perplexity("the dog sat"), 1)
            1.4
        """
        return self._lm.perplexity(as_text(sentence, "sentence"))

    def start(
        self, topic: str | None = None, bos: bool = True, *, context: str | bytes = ""
    ) -> State:
        """Return the `State` at the start of a document, to score it a word at a time with `step`.

        A state serves this model, however often that is loaded, and any other refuses it.

        Args:
            topic: As for `score`.
            bos: As for `score`.
            context: The document so far, a sentence a line. If its last line has no line feed,
                the next word continues that sentence.

        Example:
            >>> model.start(context="the cat sat\\nthe") == model.step(model.start(), "the")[1]
            True
        """
        state = self._lm.start(as_topic(topic), bos)
        return self._lm.read_context(state, as_text(context, "context")) if context else state

    def step(self, state: State, word: str | bytes) -> tuple[float, State]:
        """Return the log10 probability of one word after a state, and the state that follows.

        `word` may be `</s>`, which ends the sentence but not the document.

        Example:
            >>> _, state = model.step(model.start(), "the")
            >>> round(model.step(state, "cat")[0], 1)
            -0.2
        """
        return self._step(state, word if type(word) is str else as_text(word, "word"))

    def distribution(self, state: State) -> Floats:
        """Return a numpy array of the probability, not its logarithm, of each next word.

        The array is in the order of `vocabulary`.

        Example:
            >>> _, state = model.step(model.start(), "the")
            >>> model.vocabulary[model.distribution(state).argmax()]
            'cat'
        """
        return self._lm.distribution(state)

    def batch(
        self,
        size: int,
        tokens: Iterable[str | bytes] | None = None,
        *,
        topic: str | None = None,
        bos: bool = True,
        context: str | bytes = "",
    ) -> Batch:
        """Return a `Batch` of equal states, to score a decoder's tokens after many hypotheses.

        Args:
            size: The number of states.
            tokens: The decoder's own list of tokens, in its own order. The default is `vocabulary`.
                One that the model lacks scores as `<unk>`, and `</s>` ends a sentence.
            topic: As for `start`, and so are `bos` and `context`.

        Raises:
            InputError: The model has none of the tokens.

        Example:
            >>> len(model.batch(32, tokens=["cat", "dog", "</s>"], context="the"))
            32
        """
        if operator.index(size) < 0:
            raise InputError(f"A batch cannot have {size} states.")
        if isinstance(tokens, str | bytes):
            raise TypeError("The tokens must be a list of strings, not one string")
        tokens = None if tokens is None else tuple(tokens)
        last_tokens, labels = self._last_labels
        if labels is None or tokens != last_tokens:
            if tokens is None:
                labels = Labels.of_vocabulary(self._lm, self.vocabulary)
            else:
                labels = Labels.of(self._lm, [as_text(token, "token") for token in tokens])
            self._last_labels = tokens, labels
        state = self.start(topic, bos, context=context)
        return Batch(self._lm, labels, self._lm.rows_of(state, size))
