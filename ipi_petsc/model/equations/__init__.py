"""Models of the form x' = f(x, u, w): the shocks, their outcomes, and the rows and mean payoffs that follow."""
