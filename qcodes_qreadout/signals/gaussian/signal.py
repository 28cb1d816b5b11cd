"""A level for each state under Gaussian noise: section III A of the paper."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qcodes_qreadout._util import checks, documents
from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.checks import as_list
from qcodes_qreadout._util.curve import Curve, Level, Quantity, as_quantity, at, combined, scaled
from qcodes_qreadout.records import Records, Traces
from qcodes_qreadout.records.front_end import FrontEnd, baseline_samples, window_samples
from qcodes_qreadout.signals.base import Drawn, Jumps, Signal, one_for_each_state
from qcodes_qreadout.signals.gaussian import density
from qcodes_qreadout.signals.gaussian.draw import voltages
from qcodes_qreadout.signals.gaussian.noise import WHITE, NoiseModel, whitened
from qcodes_qreadout.signals.laws import Law, Span
from qcodes_qreadout.signals.stays import SampledStays


@dataclass(frozen=True, init=False)
class Gaussian(Signal):
    """A level for each hidden state, under Gaussian noise.

    Args:
        levels: For each state, a number or a Curve in signal units; complex for IQ.
        noise_power: The paper's R, in signal units squared times s: a sample of `dt` seconds
            has variance `R / dt` in each quadrature. One number or Curve, or one for each state.
        noise: How the noise differs from white, if it does.
    """

    kind = "Gaussian"

    levels: tuple[Level, ...]
    noise_power: Quantity | tuple[Quantity, ...]
    noise: NoiseModel | None

    def __init__(
        self,
        levels: Iterable[Level],
        noise_power: Quantity | Iterable[Quantity],
        noise: NoiseModel | None = None,
    ) -> None:
        checked = tuple(
            level if isinstance(level, Curve) else checks.finite_complex(level, "A level")
            for level in one_for_each_state(levels, "levels")
        )
        power: Quantity | tuple[Quantity, ...]
        if isinstance(noise_power, Iterable) and getattr(noise_power, "ndim", 1) != 0:
            given = as_list(noise_power, "noise_power")
            power = tuple(as_quantity(r, "noise_power", _above_zero) for r in given)
            if len(power) != len(checked):
                raise ValueError(
                    f"noise_power has {len(power)} values for {len(checked)} levels. Give one"
                    " value, or one for each state."
                )
        else:
            power = as_quantity(noise_power, "noise_power", _above_zero)
        if not isinstance(noise, NoiseModel | None):
            raise ValueError(f"noise must be a NoiseModel or None, got {noise!r:.80}.")
        vars(self).update(levels=checked, noise_power=power, noise=noise)

    @property
    def record_types(self) -> tuple[type[Records], ...]:
        return (Traces,)

    @property
    def means(self) -> tuple[Level, ...]:
        return self.levels

    @property
    def noise_powers(self) -> tuple[Quantity, ...]:
        """Each state's noise power."""
        power = self.noise_power
        return power if isinstance(power, tuple) else (power,) * len(self.levels)

    @property
    def iq(self) -> bool:
        noise = self.noise or WHITE
        return (
            super().iq
            or bool(noise.ellipse)
            or any(isinstance(o, complex) for o, _ in noise.offsets)
        )

    @property
    def dt(self) -> float | None:
        return (self.noise or WHITE).dt

    @property
    def lead(self) -> int:
        return len((self.noise or WHITE).memory) + 1

    def models(self) -> list[str]:
        noise = self.noise or WHITE
        correlated = bool(noise.memory or noise.kick or noise.ellipse)
        return ["correlated"] * correlated + ["offsets"] * (len(noise.offsets) > 1)

    def curves(self) -> list[Curve]:
        return [q for q in (*self.levels, *self.noise_powers) if isinstance(q, Curve)]

    def of_states(self, states: Sequence[int]) -> Self:
        power = self.noise_power
        power = tuple(power[k] for k in states) if isinstance(power, tuple) else power
        return replace(self, levels=tuple(self.levels[k] for k in states), noise_power=power)

    def law(self, jumps: Jumps, span: Span) -> Law:
        return density.law(density.mixture(density.states(self, jumps, span)), span)

    def draw(
        self, jumps: Jumps, first: Integers, span: Span, rng: np.random.Generator, as_filtered: bool
    ) -> Drawn:
        noise, duration = self.noise or WHITE, span.last * span.dt
        stays = jumps.draw(first, duration, rng)
        whole_samples = as_filtered or bool(noise.memory or noise.kick)
        grid = SampledStays(stays, (len(first), span.last), span.dt, whole_samples)
        return Drawn(voltages(self, grid, span.iq, rng), stays.states_at)

    def draw_raw(
        self,
        draw: Callable[[Signal, Span], Array],
        front_end: FrontEnd,
        raw: Span,
        rng: np.random.Generator,
    ) -> Array:
        """Outside the window there is noise alone. With a carrier, traces are real."""
        # Mixing a real signal down doubles the power of its white noise.
        share = 0.5 if front_end.frequency and not (self.dt and front_end.decimate > 1) else 1.0
        drawn = self
        if share != 1:
            drawn = replace(self, noise_power=tuple(scaled(p, share) for p in self.noise_powers))
        values = Signal.draw_raw(drawn, draw, front_end, raw, rng)
        window = window_samples(front_end, raw.dt, raw.last)
        baseline = baseline_samples(front_end, raw.dt, raw.last)
        quiet = np.arange(raw.last) < window.start
        quiet[max(baseline.start, window.stop) : baseline.stop] = True
        if quiet.any():
            white = rng.standard_normal((len(values), quiet.sum(), 2)) @ [1, 1j]
            white *= np.sqrt(share * at(self.noise_powers[0], 0.0) / raw.dt)
            values[:, quiet] = white if raw.iq else white.real
            own = [k for k in baseline if quiet[k]]
            if own and self.with_baseline(1, raw.iq) is self:
                # The drawn shots already have the baseline's noise, so it must not come twice.
                values[:, own] -= values[:, own].mean(axis=1, keepdims=True)
        if front_end.frequency:
            carrier = np.exp(2j * np.pi * front_end.frequency * raw.dt * np.arange(raw.last))
            values = (values * carrier).real
        return values

    def with_baseline(self, time: float, iq: bool) -> Signal:
        if self.noise and self.noise.offsets:
            return self
        # The baseline's own noise is a normal offset, which is summed over ±5 deviations.
        spread, nodes = math.sqrt(at(self.noise_powers[0], 0.0) / time), np.linspace(-5, 5, 21)
        if iq:
            nodes = (nodes[::2, np.newaxis] + 1j * nodes[::2]).ravel()
        offsets = tuple(zip(spread * nodes, np.exp(-(np.abs(nodes) ** 2) / 2), strict=True))
        return replace(self, noise=replace(self.noise or WHITE, offsets=offsets))

    def moved(self, gain: complex, offset: complex, noise: float) -> Self:
        turn, model, power = gain / abs(gain), self.noise, self.noise_power
        if model:
            offsets = tuple((shift * turn * noise, weight) for shift, weight in model.offsets)
            model = replace(model, ellipse=model.ellipse * turn**2, offsets=offsets)
        powers = tuple(scaled(own, noise**2) for own in self.noise_powers)
        return replace(
            self,
            levels=tuple(combined(lambda level: gain * level + offset, m) for m in self.levels),
            noise_power=powers if isinstance(power, tuple) else powers[0],
            noise=model,
        )

    def halfway(self, other: Signal, duration: float) -> Signal:
        return replace(
            self, levels=(combined(lambda a, b: (a + b) / 2, *self.means, *other.means),)
        )

    def paper_obstacle(self, method: str, jumps: bool) -> str | None:
        if method != "split-step" and jumps and (self.noise or WHITE).kick:
            return "a noise model with a kick at each jump. Use method='auto' or 'split-step'"
        if method == "correlator" and len(set(self.noise_powers)) > 1:
            return "noise that depends on the state. Use method='auto' or 'split-step'"
        return None

    def paper_terms(
        self, signal: Array, span: Span, node: int
    ) -> tuple[Array, Callable[[Array], Floats]]:
        noise = self.noise or WHITE
        levels, variances = density.levels_and_variances(self, span)
        variances = variances[: 1 if len(set(self.noise_powers)) == 1 else None].T
        white = whitened(signal, noise)[..., np.newaxis]
        peaks = density.log_peaks(variances, noise, span.iq)

        def log_density(means: Array) -> Floats:
            return np.asarray(peaks - np.abs(white - means) ** 2 / (2 * variances))

        return whitened(levels[node], noise).T, log_density

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        return cls(**documents.arguments(cls, entry, "a Gaussian signal", {"noise": NoiseModel}))


def _above_zero(value: Any, name: str) -> float:
    number = checks.finite(value, name)
    if number <= 0:
        raise ValueError(
            f"{name} must be above zero, got {number}. It is the variance of a sample times dt."
        )
    return number
