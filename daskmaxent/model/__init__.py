"""A trained model: its storage, scoring and the topic mixture."""
