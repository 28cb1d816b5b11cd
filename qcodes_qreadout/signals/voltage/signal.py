"""A Gaussian signal with the effects that calibration found in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Integers
from qcodes_qreadout._util.curve import Curve, at
from qcodes_qreadout.signals.base import Drawn, Jumps, Signal
from qcodes_qreadout.signals.effects import WithEffects
from qcodes_qreadout.signals.gaussian import density
from qcodes_qreadout.signals.gaussian.noise import WHITE, NoiseModel
from qcodes_qreadout.signals.gaussian.signal import Gaussian
from qcodes_qreadout.signals.laws import Law, Span
from qcodes_qreadout.signals.voltage import inside, spikes
from qcodes_qreadout.signals.voltage.draw import voltages
from qcodes_qreadout.signals.voltage.nuisances import Fluctuator, Variations
from qcodes_qreadout.signals.voltage.ringing import Ringing
from qcodes_qreadout.signals.voltage.spikes import Outliers, Rails


@dataclass(frozen=True)
class Voltage(WithEffects, Gaussian):
    """A `Gaussian` signal with further effects, each of which may be absent.

    Args:
        sample_time: What it holds for, in s after the front end.
        slices: Into how many parts a sample is cut to place a jump inside it; 0 if it is not.
    """

    kind = "voltage"
    parts: ClassVar = {
        "noise": NoiseModel,
        "outliers": Outliers,
        "rails": Rails,
        "ringing": Ringing,
        "variations": Variations,
        "fluctuator": Fluctuator,
    }

    sample_time: float
    slices: int = 0
    outliers: Outliers | None = None
    rails: Rails | None = None
    ringing: Ringing | None = None
    variations: Variations | None = None
    fluctuator: Fluctuator | None = None

    def __post_init__(self) -> None:
        Gaussian.__init__(self, self.levels, self.noise_power, self.noise)
        time, noise = checks.seconds(self.sample_time, "sample_time"), self.noise or WHITE
        vars(self).update(sample_time=time, slices=checks.whole(self.slices, "slices"))
        poles = self.ringing.poles if self.ringing else ()
        numbers: list[Any] = [pole for *_, pole in poles]  # All that may be complex.
        numbers += [self.fluctuator.size] if self.fluctuator else []
        for row in (self.variations.shapes, *self.variations.nodes) if self.variations else ():
            numbers += [at(number, 0.0) for number in row]
        for wrong, why in (
            (not self.iq and np.iscomplexobj(numbers), "complex effects on complex levels only"),
            (self.slices > 32, "at most 32 slices"),
            (self.slices and (self.ringing or noise.kick), "no slices with ringing or a kick"),
            (self.rails and (noise.memory or noise.ellipse), "rails on white, round noise only"),
            (self.rails and isinstance(self.rails.low, complex) != self.iq, "a rail for each part"),
            (self.variations and len(noise.offsets) > 1, "no offsets with variations"),
            (any(max(i, j) >= self.states for i, j, _ in poles), "poles of its own states only"),
        ):
            if wrong:
                raise ValueError(f"A voltage signal takes {why}. Calibrate again.")

    @property
    def dt(self) -> float:
        return self.sample_time

    def models(self) -> list[str]:
        gains = self.variations and any(node[1] != 1 for node in self.variations.nodes)
        has = {
            "mid_sample_jump": self.slices,
            "outliers": self.outliers or self.rails,
            "ring_over": self.ringing,
            "shot_gain": gains,
            "pickup": self.variations and not gains,
            "fluctuator": self.fluctuator,
        }
        return super().models() + [name for name, present in has.items() if present]

    def curves(self) -> list[Curve]:
        shapes = self.variations.shapes if self.variations else ()
        found = super().curves() + [shape for shape in shapes if isinstance(shape, Curve)]
        if own := self.ringing:
            # Ringing varies in time for as long as it recalls a level that did.
            end = max([own.samples * self.dt, *(curve.times[-1] for curve in found)])
            found.append(Curve([end + own.stages * own.stride * self.dt], [0]))
        return found

    def of_states(self, states: Sequence[int]) -> Self:
        chosen = Gaussian(self.levels, self.noise_power).of_states(states)
        ringing = self.ringing and self.ringing.of_states(states)
        return replace(self, levels=chosen.levels, noise_power=chosen.noise_power, ringing=ringing)

    def _mixture(self, jumps: Jumps, span: Span) -> density.Mixture:
        states = density.states(self, jumps, span)
        if self.ringing:
            states = self.ringing.applied(states, self.levels)
        if self.variations:
            states = self.variations.applied(states)
        mixture = (
            inside.mixture(states, jumps, self.slices) if self.slices else density.mixture(states)
        )
        return self.fluctuator.applied(mixture) if self.fluctuator else mixture

    def law(self, jumps: Jumps, span: Span) -> Law:
        if self.outliers or self.rails:
            return spikes.law(self._mixture(jumps, span), self.outliers, self.rails, span)
        return density.law(self._mixture(jumps, span), span)

    def draw(
        self, jumps: Jumps, first: Integers, span: Span, rng: np.random.Generator, as_filtered: bool
    ) -> Drawn:
        drawn = voltages(partial(self._mixture, jumps), jumps, first, span, rng)
        parts = density.parts_of(drawn.values, span.iq)
        if own := self.outliers:
            hit = rng.random(drawn.values.shape) < own.chance
            for part in parts:
                part[hit] += rng.uniform(-own.reach, own.reach, hit.sum())
        if self.rails:
            ends = density.parts_of(np.array([self.rails.low, self.rails.high]), span.iq)
            for part, (low, high) in zip(parts, ends, strict=True):
                np.clip(part, low, high, out=part)
        return drawn

    def moved(self, gain: complex, offset: complex, noise: float) -> Self:
        """Rails belong to the digitizer, so they move only if the noise is scaled too."""
        plain = Gaussian(self.levels, self.noise_power, self.noise).moved(gain, offset, noise)
        changes: dict[str, Any] = dict(vars(plain))
        if self.outliers:
            changes["outliers"] = replace(self.outliers, reach=self.outliers.reach * noise)
        if self.rails and noise != 1 and not gain.imag:
            changes["rails"] = self.rails.moved(gain.real, offset)
        if self.variations:
            changes["variations"] = self.variations.moved(gain, offset)
        if self.fluctuator:
            changes["fluctuator"] = replace(self.fluctuator, size=self.fluctuator.size * gain)
        return replace(self, **changes)

    def with_baseline(self, time: float, iq: bool) -> Signal:
        return self  # Calibration saw the baseline's noise.
