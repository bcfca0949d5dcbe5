"""Which features exist: n-grams, topic and state words, triggers."""
