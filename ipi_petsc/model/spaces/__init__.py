"""The names of states and actions: labels, axes, and the points on them."""
