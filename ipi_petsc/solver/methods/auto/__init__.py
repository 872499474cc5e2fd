"""``method="auto"``. Its choices rest on counts that the ranks share, and none on the clock."""
