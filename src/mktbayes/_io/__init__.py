"""Stored fits and checkpoints: safe writing, describing a model, migration, `load` and `merge`."""
