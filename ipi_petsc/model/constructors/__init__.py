"""One file for each form in which users state a model. Each makes a source of pairs, and has it assembled."""
