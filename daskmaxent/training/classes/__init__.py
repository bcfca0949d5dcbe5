"""Training a model that predicts through classes."""
