"""Sparse rows and Kronecker products, and how their sums round. Nothing here knows of states or actions."""
