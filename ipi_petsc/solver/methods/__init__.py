"""The paper's steps and forcing sequences. ``auto`` is built on them, never the reverse."""
