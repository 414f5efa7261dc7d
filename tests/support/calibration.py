"""Calibrating a pair once, for tests that run many methods or many layouts on the same pixels."""

import hashlib
import pickle

from geofuse.estimation.scene import calibrate_scene

_MOST_KEPT = 32
_KEPT = {}


def calibrate_once(*arguments):
    """As ``calibrate_scene``, which is most of a small run's time.

    The key is every byte of the arguments, so a run that reads other samples is calibrated afresh.
    Each caller gets a copy, so none sees what another did to it.
    """
    key = hashlib.sha256(pickle.dumps(arguments)).digest()
    _KEPT[key] = found = _KEPT.pop(key, None) or pickle.dumps(calibrate_scene(*arguments))
    if len(_KEPT) > _MOST_KEPT:
        del _KEPT[next(iter(_KEPT))]
    return pickle.loads(found)
