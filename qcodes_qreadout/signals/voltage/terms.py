"""The terms of a voltage's effects that are fitted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Self

import numpy as np

from qcodes_qreadout._util.arrays import Array, Integers
from qcodes_qreadout._util.curve import at
from qcodes_qreadout.signals.fitting.terms import Named, Number, Term, Values, capped_exp
from qcodes_qreadout.signals.gaussian.family import GaussianFamily
from qcodes_qreadout.signals.voltage.nuisances import Fluctuator, Variations
from qcodes_qreadout.signals.voltage.ringing import Ringing
from qcodes_qreadout.signals.voltage.signal import Voltage
from qcodes_qreadout.signals.voltage.spikes import Outliers, Rails

# Sizes are in units of the signal's spread, and rates are for each sample. A list holds the real
# and the imaginary part. The limits of SPIKES depend on the shots, and come with the proposal.
SPIKES = Named("share of spikes")
FLUCTUATOR = [Named("fluctuator's size", part, reach=0.3) for part in (0, 1)]
FLIPS = Named("log of the fluctuator's rate", low=-14, high=0)
GAIN = [Named("spread of the log gain", part, low=-0.7, high=0.7, reach=0.1) for part in (0, 1)]
GAIN_OFFSET = [Named("offset that goes with the gain", part, reach=0.2) for part in (0, 1)]
PICKUP = Named("factor on the learnt pick-up", low=0, high=3, reach=0.2)

_REACH = 4  # The standard deviations of the gain that its nodes span, on each side.


def pole_terms(*jump: int) -> tuple[Term, Term]:
    """Return the log of a ringing jump's rate of decay, and its detuning over that rate."""
    return Named("ring-down", jump, low=-9, high=1), Named("detuning", jump, low=-30, high=30)


@dataclass(frozen=True)
class VoltageFamily(GaussianFamily):
    """A Gaussian family with effects. Each is there if its terms are, or else its field."""

    slices: int = 0  # As in `Voltage`.
    spike_reach: float = 0.0  # In the signal's units; 0 if there are no spikes.
    rails: Rails | None = None
    ringing: Ringing | None = None  # Its poles are fitted.
    pickup: Variations | None = None  # Its size is fitted.
    gains: int = 0  # How many nodes the gain has on each side of 1.

    def _number(self, terms: Sequence[Term], values: Values) -> Any:
        """Return two terms as a complex number, or for a real signal the first."""
        parts = [values.get(term, 0.0) for term in terms]
        return complex(*parts) if self.scales.iq else parts[0]

    def values_of(self, terms: Sequence[Term], number: complex) -> Values:
        """Return a number as the values of two terms, or for a real signal of the first."""
        return dict(zip(terms[: 1 + self.scales.iq], (number.real, number.imag), strict=False))

    def _pole(self, source: int, target: int, values: Values) -> Any:
        decay, detuning = pole_terms(source, target)
        turn = 1 + 1j * values[detuning] if self.scales.iq else 1
        return math.exp(values[decay]) * turn / self.scales.dt

    def _variations(self, values: Values) -> Variations | None:
        if PICKUP in values and self.pickup:
            nodes = [
                (w, g, *(values[PICKUP] * s for s in sizes)) for w, g, *sizes in self.pickup.nodes
            ]
            return replace(self.pickup, nodes=tuple(nodes))
        if GAIN[0] not in values:
            return None
        z = np.linspace(-_REACH, _REACH, 2 * self.gains + 1)
        columns = np.exp(-(z**2) / 2), np.exp(z * self._number(GAIN, values)), z
        shape = self._number(GAIN_OFFSET, values) * self.scales.spread
        return Variations((shape,), tuple(zip(*(own.tolist() for own in columns), strict=True)))

    def signal(self, values: Values) -> Voltage:
        plain, dt, fluctuator = super().signal(values), self.scales.dt, None
        if ringing := self.ringing:
            poles = tuple((i, j, self._pole(i, j, values)) for i, j, _ in ringing.poles)
            ringing = replace(ringing, poles=poles)
        if FLIPS in values:
            size = self._number(FLUCTUATOR, values) * self.scales.spread
            fluctuator = Fluctuator(size, math.exp(values[FLIPS]) / dt)
        outliers = Outliers(values[SPIKES], self.spike_reach) if SPIKES in values else None
        return Voltage(
            plain.levels, plain.noise_power, plain.noise, dt, self.slices, outliers, self.rails,
            ringing, self._variations(values), fluctuator,
        )  # fmt: skip

    def log_sharpness(self) -> float:
        """Samples on a rail are denser there than any width says."""
        return 1.0 if self.rails else 0.0

    def passes(self) -> int:
        stages = self.ringing.stages * len(self.ringing.poles) if self.ringing else 0
        nodes = len(self.pickup.nodes) if self.pickup else 2 * self.gains
        return super().passes() * (1 + nodes // 6) * (1 + math.ceil(stages / 4) + self.slices // 2)

    def respaced(self, values: Values) -> Self:
        """Space the gains finely enough that their sum is an integral."""
        gains = 0
        if GAIN[0] in values:
            plain = GaussianFamily.signal(self, values)
            times = (np.arange(self.scales.samples) + 0.5) * self.scales.dt
            shift = self._number(GAIN_OFFSET, values) * self.scales.spread
            moves = [
                np.abs(self._number(GAIN, values) * at(m, times) + shift) for m in plain.levels
            ]
            ratio = np.mean(np.square(moves), axis=1).max() / self.first_look.mean_variance
            gains = min(math.ceil(_REACH * math.sqrt(1 + ratio) / 1.5), 24)
        return replace(super().respaced(values), gains=gains)

    def samples_to_fit(self, samples: Array, despiked: Array, labels: Integers) -> Array:
        without_offsets = super().samples_to_fit(samples, despiked, labels)
        return without_offsets + (samples - despiked) if self.spike_reach else without_offsets

    def numbers(self, values: Values, names: Sequence[str]) -> Iterator[Number]:
        yield from super().numbers(values, names)
        if SPIKES in values:
            yield Number("spike_share", [SPIKES])
        for i, j, _ in self.ringing.poles if self.ringing else ():
            name = f"ring_down_time_{names[i]}_to_{names[j]}"
            yield Number(name, partial(self._log_ring_down_time, i, j), capped_exp)
        if FLIPS in values:
            yield Number("fluctuator_size", partial(self._size, FLUCTUATOR, self.scales.spread))
            yield Number("fluctuator_rate", itemgetter(FLIPS), self._in_hertz)
        for name, term in zip(("gain_spread", "phase_spread"), GAIN, strict=True):
            if term in values:
                yield Number(name, partial(self._size, [term], 1), partial(max, 0.0))

    def _log_ring_down_time(self, source: int, target: int, values: Values) -> float:
        return -math.log(self._pole(source, target, values).real)

    def _size(self, terms: Sequence[Term], unit: float, values: Values) -> float:
        return unit * math.hypot(*(values.get(term, 0) for term in terms))

    def _in_hertz(self, log: float) -> float:
        return capped_exp(log) / self.scales.dt
