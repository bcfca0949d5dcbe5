"""Users' files to records, sentences and words. docs/input.md states the rules."""
