"""numba's compiler is written in Python, and coverage's tracer slows it though it counts none of its lines."""

import sys
import threading

from numba.core.event import Listener


class Untraced(Listener, threading.local):
    def __init__(self):
        self.tracers = []  # a kernel compiles those that it calls

    def on_start(self, event):
        self.tracers.append(sys.gettrace())
        sys.settrace(None)

    def on_end(self, event):
        sys.settrace(self.tracers.pop())
