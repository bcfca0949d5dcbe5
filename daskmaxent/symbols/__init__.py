"""Alphabets, and the rules that turn a written word into an id."""
