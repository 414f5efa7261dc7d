"""Measuring a scene once, since many tests run many methods or many layouts on the same pixels."""

import hashlib
import pickle
import threading

import cloudpickle

_MOST_BYTES = 2**28
_KEPT, _LOCK = {}, threading.Lock()


def once(function):
    """Return a function that remembers its results.

    The key is every byte of the arguments, so a run that reads other samples is measured afresh.
    Each caller gets a copy, so none sees what another did to it.
    """

    def remembering(*arguments, **options):
        key = hashlib.sha1(cloudpickle.dumps((function.__name__, arguments, options))).digest()
        found = _KEPT.get(key) or pickle.dumps(function(*arguments, **options))
        with _LOCK:
            _KEPT.pop(key, None)
            _KEPT[key] = found
            while sum(map(len, _KEPT.values())) > _MOST_BYTES:
                del _KEPT[next(iter(_KEPT))]
        return pickle.loads(found)

    return remembering
