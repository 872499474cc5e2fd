"""Reading what users pass: arrays, frames, and the names of states and actions."""
