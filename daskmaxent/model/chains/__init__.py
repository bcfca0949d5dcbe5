"""A model that predicts through classes: its tables, its part of a compiled file, its scores."""
