"""Learning the sites of a counter array or a camera, by expectation and maximisation.

Each round filters every site in turn, moves its rates towards the jumps that this finds, and then
fits the light anew. Labels only set each shot's prior, so failed preparations are learnt, and
shots without labels take the same path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Mask
from qcodes_qreadout._util.interval import Interval, binomial
from qcodes_qreadout.calibration.register import footprints, ranges
from qcodes_qreadout.calibration.register.light import (
    Light,
    Multiplier,
    choose_sensor,
    fit_light,
    in_photons,
)
from qcodes_qreadout.calibration.register.patterns import LEAST_SHOTS, Learnt, about_wild, twins
from qcodes_qreadout.detection.register import paths
from qcodes_qreadout.detection.register.model import Scored
from qcodes_qreadout.detection.register.neighbours import Lighting, score
from qcodes_qreadout.detection.register.register import listed
from qcodes_qreadout.detection.register.sites import Sites, Spot

_ROUNDS, _RATE_STEPS = 4, 3  # The rates take several steps in a round, since theirs are cheap.
_SENSOR_ROUNDS = 2  # Those in which the kind of sensor is chosen, which is slow.
_SPREADS = 0.0, 0.06, 0.1, 0.14, 0.19, 0.25, 0.32  # The values of `Spot.spread` that are tried.
_BRIGHTNESSES = np.array([paths.brightness(spread) for spread in _SPREADS])
_UNCLEAR = 0.1  # Without labels, a site that errs more often is not told from noise cut in two.


@dataclass(frozen=True)
class _Setup:
    """What all fits of one calibration share."""

    dt: float
    shape: tuple[int, ...]
    pixels: Array  # As indices into a flattened frame.
    of_site: list[Array]  # Each site's pixels, as indices into `pixels`.
    bright: Mask  # (sites,): whether state 1 is the one that shines.
    limits: tuple[float, float]  # Of a sane reading.
    labelled: bool


class _Fit:
    """A fit to some shots. `readings` is (pixels, frames, shots), and `lit` (sites, frames, shots).

    `prepared`, shape (sites, shots), is true where a site was prepared bright.
    """

    def __init__(self, setup: _Setup, readings: Array, prepared: Mask, lit: Array) -> None:
        self.setup, self.readings, self.prepared, self.lit = setup, readings, prepared, lit
        self.lit_variance = np.zeros_like(lit)
        jumps = 0.005 if setup.labelled else 0.001  # In a shot, as a first guess.
        rate = jumps / (setup.dt * setup.shape[0])
        self.spots = [
            Spot(own, np.ones(len(own)), int(bright), rate, rate)
            for own, bright in zip(setup.of_site, setup.bright, strict=True)
        ]
        self.priors = np.tile([0.005, 0.995], (len(lit), 1))
        """Shape (sites, 2): the share of shots that start lit, if prepared dark and bright."""
        if not setup.labelled:
            self.priors[:, 0] = lit.mean(axis=(1, 2))
        self.light: Light | None = None
        self.multiplier: Multiplier | None = None

    def fit_light(self, shots: slice = slice(None)) -> Light:
        """Return the light that some of the shots show."""
        data = self.readings[..., shots], self.lit[..., shots], self.lit_variance[..., shots]
        earlier = self.light or fit_light(*data, self.setup.of_site, None)
        return fit_light(*data, self.setup.of_site, earlier)

    def run(self, rng: np.random.Generator) -> Sites:
        """Go through all rounds, and return the model."""
        for number in range(_ROUNDS):
            self.light = self.fit_light()
            if number < _SENSOR_ROUNDS:
                data = self.readings, self.lit, self.setup.of_site, self.light, self.setup.limits
                self.multiplier = choose_sensor(*data, rng)
            self.round(self.model(self.light))
        assert self.light
        return self.model(self.light if self.setup.labelled else self.fit_light())

    def model(self, light: Light) -> Sites:
        """Return the model with this light."""
        setup = self.setup
        sensor, zero, background = in_photons(light, self.multiplier, setup.limits)
        spots = tuple(
            replace(spot, light=own / sensor.gain)
            for spot, own in zip(self.spots, light.spots, strict=True)
        )
        return Sites(setup.dt, setup.shape, sensor, setup.pixels, zero, background, spots)

    def round(self, model: Sites) -> None:
        """Filter every site, and update all but the light."""
        lighting = Lighting(model, self.readings, self.lit)
        for site in range(len(self.spots)):
            found = lighting.paths(site, lighting.curve(site, lighting.all_shots))
            for step in range(_RATE_STEPS):
                around = found.around(self.priors[site, self.prepared[site].astype(int)])
                both = around * found.matrices
                if step == 0:
                    self._update_spread(site, found, both)
                self._update_rates(site, both)
                if step < _RATE_STEPS - 1:
                    spot, dt = self.spots[site], self.setup.dt
                    weights = paths.chances(spot.down * dt, spot.up * dt, spot.spread)
                    found = paths.Paths(weights, found.evidence)
            self.lit[site] = found.lit(around)
            self.lit_variance[site] = found.lit(around, 2) - self.lit[site] ** 2
            self._update_excess(site, *lighting.level(site), both[0, 0].min(axis=0))

    def _update_rates(self, site: int, both: Floats) -> None:
        """Take a step from the posterior of each frame's first and last state."""
        spot, counts = self.spots[site], both.sum(axis=(2, 3))
        # Half a jump is added to those seen, so that no LLR claims more than the shots can show.
        up, down = (counts[[0, 1], [1, 0]] + 0.5) / (counts.sum(axis=1) + 1) / self.setup.dt
        if not self.setup.labelled and self.setup.shape[0] == 1:
            # One image cannot show which way a site jumped. Atoms are lost, and seldom arrive.
            up = 0.5 / (counts[0].sum() + 1) / self.setup.dt
        else:
            up *= np.sqrt(up / spot.up).clip(0.5, 1.2)  # Longer steps: plain ones are slow.
        down *= np.sqrt(down / spot.down).clip(0.5, 1.2)
        self.spots[site] = replace(spot, down=down, up=up)
        starts, prepared = both[1, :, 0].sum(axis=0), self.prepared[site].astype(int)
        self.priors[site] = (np.bincount(prepared, starts, 2) + 0.01) / (
            np.bincount(prepared, None, 2) + 0.02
        )

    def _update_spread(self, site: int, found: paths.Paths, both: Floats) -> None:
        """Take the spread of brightness that is likeliest, and none unless that is clear."""
        spot, dt = self.spots[site], self.setup.dt
        change = np.exp(-spot.down * dt) * (_BRIGHTNESSES - paths.brightness(spot.spread))
        tried = (found.weights[1, 1] + change).clip(0)
        ratios = paths.summed(tried, found.evidence.likelihoods) / found.matrices[1, 1]
        gains = np.log((1 - both[1, 1]).clip(1e-12) + both[1, 1] * ratios).sum(axis=(1, 2))
        gains[0] += 3  # In nats: what a further parameter must gain.
        self.spots[site] = replace(spot, spread=_SPREADS[gains.argmax()])

    def _update_excess(self, site: int, level: Array, variance: Array, dark: Floats) -> None:
        """Compare the scatter of the dark shots with that of independent pixels.

        `dark` is each shot's chance of being dark throughout.
        """
        squares, shots = level**2 / variance, dark.sum() + 1e-9
        excess = dark @ squares / shots
        error = np.sqrt(dark @ (squares - excess) ** 2) / shots
        self.spots[site] = replace(
            self.spots[site], excess=excess if excess > 1.1 + 3 * error else 1.0
        )


def learn_sites(
    readings: Array,
    windows: footprints.Windows,
    dt: float,
    shape: tuple[int, ...],
    states: Mask | None,
    names: Sequence[str],
    rng: np.random.Generator,
) -> Learnt:
    """Learn from the windows' finite readings, shape (pixels, frames, shots), in random order.

    `states` has the shape (shots, sites).
    """
    origin, unit = ranges.normalise(readings)
    limits = ranges.sane_range(readings)
    wild = np.asarray(
        (readings.min(axis=(0, 1)) < limits[0]) | (readings.max(axis=(0, 1)) > limits[1])
    )
    wild &= wild.mean() < 0.05  # Where they are common, such readings are only cut to the limits.
    if wild.any():
        readings, states = (
            readings.compress(~wild, axis=-1),
            None if states is None else states[~wild],
        )
    images = readings.clip(*limits, out=readings).mean(axis=1)
    labelled = states is not None
    first = footprints.guess_lit(images, windows) if states is None else states.T
    if not labelled:
        _check_distinct(first, names)
    found, bright = footprints.footprints(images, first, windows, names, labelled)
    setup = _Setup(dt, shape, windows.pixels[found.pixels], found.of_site, bright, limits, labelled)
    readings, lit = readings[found.pixels], first == bright[:, np.newaxis]
    prepared, lit = lit & labelled, lit[:, np.newaxis].repeat(shape[0], axis=1).astype(np.float32)
    fit = _Fit(setup, readings, prepared, lit)
    model = fit.run(rng)
    if states is None:
        scored = score(model, readings)
        errors = _predicted_errors(scored, names)
    else:
        halves = slice(len(states) // 2), slice(len(states) // 2, None)
        unseen = (
            score(fit.model(fit.fit_light(known)), readings[..., fresh])
            for known, fresh in (halves[::-1], halves)
        )
        scored = Scored(*map(np.vstack, zip(*unseen, strict=True)))
        errors = _errors(scored.llr > 0, states)
    doubts = about_wild(wild) + _doubts(model, readings, names)
    return Learnt(ranges.in_detector_units(model, origin, unit), scored, errors, doubts)


def _check_distinct(lit: Mask, names: Sequence[str]) -> None:
    for name, count in zip(names, lit.sum(axis=1).tolist(), strict=True):
        if min(count, lit.shape[1] - count) < LEAST_SHOTS:
            raise footprints.no_signal(name, False)
    if pair := twins(lit.T, 0.01):
        raise ValueError(
            f"{names[pair[0]]} and {names[pair[1]]} cannot be told apart: they are bright in the"
            " same shots, or in just the others. Check their sites, or record shots in which each"
            " is bright at random."
        )


def _errors(decided: Mask, ones: Array) -> list[Interval]:
    """Return each qubit's mean error over its two states, from each shot's chance of being 1."""
    counts = np.array([(1 - ones).sum(axis=0), ones.sum(axis=0)]).clip(1e-9)
    wrong = np.array([((1 - ones) * decided).sum(axis=0), (ones * ~decided).sum(axis=0)])
    shots = 4 / (1 / counts).sum(axis=0)  # As many as would give that mean the same variance.
    return list(map(binomial, (wrong / counts).mean(axis=0), shots))


def _predicted_errors(scored: Scored, names: Sequence[str]) -> list[Interval]:
    odds, ones = np.exp(scored.llr.clip(-50, 50)), scored.llr > 0
    for _ in range(20):  # Fit the share of shots in which each site is lit.
        share = ones.mean(axis=0)
        ones = share * odds / (share * odds + 1 - share)
    errors = _errors(scored.llr > 0, ones)
    for name, error, count in zip(names, errors, ones.sum(axis=0), strict=True):
        if error.value > _UNCLEAR or min(count, len(ones) - count) < LEAST_SHOTS:
            raise footprints.no_signal(name, False)
    return errors


def _doubts(model: Sites, readings: Array, names: Sequence[str]) -> list[str]:
    """Warn of sites whose light differs between the frames of a shot by more than jumps explain."""
    odd, frames = [], model.shape[0]
    if frames > 1:
        for name, spot in zip(names, model.spots, strict=True):
            steps = np.diff(readings[spot.pixels].sum(axis=0), axis=0) / model.sensor.gain
            error = steps.std(axis=1) / np.sqrt(steps.shape[1])
            jumps = (spot.down + spot.up) * model.dt
            if (np.abs(steps.mean(axis=1)) - 5 * error > (0.1 + jumps) * spot.light.sum()).any():
                odd.append(name)
    if not odd:
        return []
    doubt = (
        f"The light at {listed(odd)} differs from frame to frame, but the model takes all"
        " frames to be alike, so the LLRs may mislead. Leave out frames in which the light is"
        " switched. If the second axis is an image's rows, pass values[:, np.newaxis]."
    )
    return [doubt]
