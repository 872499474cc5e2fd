"""Using an answer: the solution, its tables, files and plots, and what a policy does in the long run."""
