"""``method="auto"``: ``choices`` decides, ``step`` carries out, and ``safeguard`` guarantees convergence."""
