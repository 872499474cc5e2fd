"""The kinds of model. ``interface.py`` says what the solver may ask, and each kind answers in a file of its own."""
