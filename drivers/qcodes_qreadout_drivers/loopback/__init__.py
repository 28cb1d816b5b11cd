"""Stand-ins for the instruments, which play shots simulated from a bank to the real drivers.

They follow the vendors' documents and import no driver. Only what `__all__` lists is public.
"""

from qcodes_qreadout_drivers.loopback.alazar import FakeAlazar
from qcodes_qreadout_drivers.loopback.fastframe import FastFrameServer
from qcodes_qreadout_drivers.loopback.infiniivision import InfiniiVisionServer
from qcodes_qreadout_drivers.loopback.keysight_53230a import Keysight53230AServer
from qcodes_qreadout_drivers.loopback.sr400 import SR400Server
from qcodes_qreadout_drivers.loopback.tagger import FakeTagger

__all__ = [
    "FakeAlazar",
    "FakeTagger",
    "FastFrameServer",
    "InfiniiVisionServer",
    "Keysight53230AServer",
    "SR400Server",
]
