"""Pickling what holds a user's functions."""

import cloudpickle


class HoldsFunctions:
    """Plain pickle cannot take a lambda or a closure, which is what users write."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, pickled: bytes) -> None:
        vars(self).update(cloudpickle.loads(pickled))
