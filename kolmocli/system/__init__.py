"""`Model` to `System`: working coordinates, derivatives, switching times and kernels."""

from kolmocli.system.building import build
from kolmocli.system.laws import Law
from kolmocli.system.system import Clock, System
from kolmocli.system.thresholds import Threshold

__all__ = ["Clock", "Law", "System", "Threshold", "build"]
