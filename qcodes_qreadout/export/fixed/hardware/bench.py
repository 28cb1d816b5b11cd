"""What the test bench plays, clock by clock, and the results that it must see."""

from collections.abc import Sequence

import numpy as np

from qcodes_qreadout._util.arrays import Integers
from qcodes_qreadout.export.fixed import model
from qcodes_qreadout.export.fixed.coefficients import Coefficients, load_words
from qcodes_qreadout.export.fixed.hardware.datapath import datapath, llr_bits
from qcodes_qreadout.export.fixed.layout import Input, Layout

_VALID, _TRIGGER, _RESET, _LOAD, _LAST, _FROM_FILE = (1 << bit for bit in range(6))
_FEW = 3  # Shots with which each fault is tried.


def lane_bits(stream: Input) -> int:
    """Return the room for one code in the stream's data: whole bytes."""
    return -(-stream.bits // 8) * 8


class Script:
    """A run of the test bench. Each method adds some clocks to it."""

    def __init__(self, layout: Layout, coefficients: Coefficients) -> None:
        self.inputs: list[str] = []  # A line for each clock: its flags, its data and its load word.
        self.results: list[tuple[int, str]] = []  # Each clock, with "invalid decision llr".
        self._layout, self._coefficients, self._loaded = layout, coefficients, True
        self._latency, self._rng = datapath(layout).latency, np.random.default_rng(0)
        self._owed = False  # Whether a shot has begun, and its result is not yet expected.
        self._high = False  # Whether the trigger was high in the last clock.
        self._last_step = -layout.clocks_per_step

    def _clock(self, flags: int, data: int = 0, word: int = 0) -> None:
        self.inputs.append(f"{flags:x} {data:x} {word:x}\n")
        self._high = bool(flags & _TRIGGER)

    def _expect(self, delay: int, result: str = "1 0 0") -> None:
        """Expect a result after so many clocks. An invalid one may come sooner."""
        self.results.append((len(self.inputs) + delay, result))

    def idle(self) -> None:
        """Let every result come out, while samples of no shot stream by."""
        for _ in range(self._latency + 2):
            self._clock(_VALID * (not self._owed), 1)

    def reset(self) -> None:
        """Reset for one clock, which drops the results that are on their way."""
        self.results = [result for result in self.results if result[0] <= len(self.inputs)]
        self._owed = False
        self._clock(_RESET)

    def load(self, words: Sequence[int], coefficients: Coefficients | None) -> None:
        """Send words that hold these coefficients, or none. A range stands for the load's file."""
        self.idle()
        for index, word in enumerate(words):
            if index % 7 == 5:  # Now and then a gap, in which tlast must be ignored.
                self._clock(_LAST, word=1)
            last, from_file = index == len(words) - 1, isinstance(words, range)
            self._clock(_LOAD | _LAST * last | _FROM_FILE * from_file, word=word)
        self._coefficients, self._loaded = coefficients or self._coefficients, bool(coefficients)
        self.idle()

    def play(
        self, codes: Integers, gaps: float = 0, cut: int | None = None, hurried: bool = False
    ) -> None:
        """Send shots back to back, as fast as the loop allows.

        Args:
            codes: Shape (shots, samples, parts).
            gaps: The chance that a clock brings no sample. The trigger is then a longer pulse.
            cut: If given, each shot gets only so many samples.
            hurried: Whether the samples come in every clock, even if that is too fast.
        """
        layout, stream, lane = self._layout, self._layout.input, lane_bits(self._layout.input)
        found, bits = model.run(layout, self._coefficients, codes), llr_bits(layout)
        lanes = (codes & (1 << lane) - 1).astype(np.uint64)
        data = (lanes << np.arange(stream.parts, dtype=np.uint64) * np.uint64(lane)).sum(axis=2)
        for shot, decision, llr, steps in zip(data[:, :cut], *found, strict=True):
            if self._high:
                self._clock(0)
            if self._owed:
                self._expect(self._latency - 1)
            ratios = sum(int(value) % (1 << bits) << bits * k for k, value in enumerate(llr[1:]))
            pulse, self._owed, good = len(self.inputs) + (3 if gaps else 1), True, self._loaded
            for index, word in enumerate(shot.tolist(), 1 - stream.skip):
                ends = index > 0 and index % stream.decimate == 0
                due = self._last_step + layout.clocks_per_step if ends else 0
                while (len(self.inputs) < due and not hurried) or (
                    gaps and self._rng.random() < gaps
                ):
                    self._clock(_TRIGGER * (len(self.inputs) < pulse), 1)
                good = good and len(self.inputs) >= due
                if ends:
                    self._last_step = len(self.inputs)
                if index == (steps if self._loaded else stream.steps) * stream.decimate:
                    self._expect(self._latency, f"{not good:d} {decision:x} {ratios:x}")
                    self._owed = False
                self._clock(_VALID | _TRIGGER * (len(self.inputs) < pulse), word)


def script(layout: Layout, coefficients: Coefficients, codes: Integers) -> Script:
    """Return a run of these shots, and then of all that may go wrong."""
    run, stream, few = Script(layout, coefficients), layout.input, codes[:_FEW]
    run.play(codes)
    run.play(few, gaps=0.3)
    wild = np.random.default_rng(0).choice(stream.limits, (3, *codes.shape[1:]))
    wild[:2] = np.reshape(stream.limits, (2, 1, 1))
    run.play(wild)
    for cut in (1, codes.shape[1] // 2 + 1):  # The next trigger comes in mid-shot.
        run.play(few[:1], cut=cut)
    run.play(few[:1])
    for cut in (codes.shape[1] // 2 + 1, codes.shape[1]):
        run.play(few[:1], cut=cut)
        run.reset()
    run.play(few[:1])
    if stream.steps > 1 and not layout.stops:
        run.idle()
        run.play(few[:1], hurried=True)
        run.idle()
        run.play(few[:1])
    other = {name: numbers // 2 for name, numbers in coefficients.items()}
    words = load_words(layout, other).tolist()
    damaged = [words[0] ^ 1, *words[1:]]
    for sent, numbers in ((words, other), (damaged, None), (range(len(words)), coefficients)):
        run.load(sent, numbers)
        run.play(few)
    run.idle()
    return run
