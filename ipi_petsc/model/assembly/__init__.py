"""The one way from a source of pairs to a model. ``pipeline.py`` lists its steps."""
