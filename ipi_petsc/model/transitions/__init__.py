"""How rows of transition probabilities are applied. ``rows.py`` has the interface, and each form a file of its own."""
