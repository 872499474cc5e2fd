"""The files of the model checkers PRISM and Storm. Each reader gives ``Choices``, which becomes the model."""
