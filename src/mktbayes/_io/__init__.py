"""Stored fits and checkpoints: safe writing, describing a model, `load` and `merge`."""
