"""What a detector delivers: traces, counts and time tags."""

from typing import TypeAlias

from qcodes_qreadout.records.sampled import Counts as Counts
from qcodes_qreadout.records.sampled import Traces as Traces
from qcodes_qreadout.records.tags import TimeTags as TimeTags

Records: TypeAlias = Traces | Counts | TimeTags
