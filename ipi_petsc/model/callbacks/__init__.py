"""Calling a user's functions of (state, action), and turning what they return into pairs."""
