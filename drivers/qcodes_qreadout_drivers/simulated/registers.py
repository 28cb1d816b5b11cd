"""Sources of several qubits at once: tones on a line, ions on counters and atoms on a camera."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.validators import Numbers
from scipy.special import ndtr

from qcodes_qreadout import Frames, Traces
from qcodes_qreadout_drivers.common.parameters import ANY_TIME, WholeNumber, add_count, add_setting
from qcodes_qreadout_drivers.simulated.virtual import VirtualSource

_Array = NDArray[Any]
_AMOUNT = Numbers(0, 1e15)
_BLACK = 500  # What the camera reads for no light.


class _Qubits(VirtualSource):
    """Draws each shot's states, and when each qubit in state 1 falls to 0."""

    def __init__(
        self,
        name: str,
        sites: _Array,
        shots: int,
        samples: int,
        dt: float,
        seed: int | None,
        lifetime: float,
        **kwargs: Any,
    ) -> None:
        super().__init__(name, **kwargs)
        self.sites = sites
        """Where each qubit is, as `calibrate_register` takes it."""
        self.truth = np.empty((0, len(sites)), np.int64)
        """The states that the last batch started in, shape (shots, qubits)."""
        self._rng = np.random.default_rng(seed)
        self._patterns: tuple[_Array, _Array] | None = None
        self.shots = add_count(self, "shots", "Shots", shots)
        self.samples = add_count(self, "samples", "Samples in a shot", samples)
        self.dt = add_setting(self, "dt", "Sample time", "s", dt, ANY_TIME)
        self.lifetime = add_setting(
            self, "lifetime", "Lifetime of 1", "s", lifetime, Numbers(1e-18)
        )

    def prepare(self, state: str | Mapping[str, float] | None = None) -> None:
        """Draw every shot from this state, until told otherwise.

        Args:
            state: A bit string with qubit 0 leftmost, such as `"011"`, or the probabilities of
                several. None makes each qubit 0 or 1 at random, as at first.
        """
        if state is None:
            self._patterns = None
            return
        shares, qubits = state if isinstance(state, Mapping) else {str(state): 1}, len(self.sites)
        if any(not isinstance(b, str) or len(b) != qubits or set(b) - {"0", "1"} for b in shares):
            raise ValueError(f"A state is a string of {qubits} digits 0 or 1, got {state!r:.80}.")
        chances = np.array(list(shares.values()), float)
        if not (chances >= 0).all() or not abs(chances.sum() - 1) < 1e-6:
            raise ValueError(
                f"The probabilities must be 0 or more and sum to 1, got {state!r:.80}."
            )
        self._patterns = np.array([[*map(int, bits)] for bits in shares]), chances / chances.sum()

    def _falls(self) -> _Array:
        """Return for how many s each qubit of a new batch is in state 1, shape (shots, qubits)."""
        if self._patterns is None:
            self.truth = self._rng.integers(0, 2, (self.shots(), len(self.sites)))
        else:
            self.truth = self._rng.choice(self._patterns[0], self.shots(), p=self._patterns[1])
        waits = min(self.lifetime(), 1e30) * self._rng.exponential(size=self.truth.shape)
        return np.where(self.truth, waits, 0)

    def _lit(self) -> _Array:
        """Return the share of each frame that is spent in state 1: (shots, frames, qubits)."""
        frames = self._falls()[:, np.newaxis] / self.dt() - np.arange(self.samples())[:, np.newaxis]
        return np.asarray(frames.clip(0, 1))

    def _amount(self, name: str, label: str, unit: str, value: float) -> Any:
        return add_setting(self, name, label, unit, value, _AMOUNT)


class SimulatedFeedline(_Qubits):
    """Delivers complex `Traces` of dispersively read qubits, each with its own tone.

    Args:
        name: The instrument's name.
        frequencies: Each qubit's tone in Hz.
        shots: Shots in a batch.
        samples: Samples in a shot.
        dt: Sample time in s.
        seed: One seed gives one sequence of batches.

    Its other settings are parameters: `lifetime`, `linewidth`, `shift`, `crosstalk`, `amplitude`
    and `noise`.
    """

    def __init__(
        self,
        name: str,
        frequencies: Sequence[float] = (-65e6, -25e6, 25e6),
        shots: int = 1000,
        samples: int = 200,
        dt: float = 2e-9,
        seed: int | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        tones = np.array(frequencies, float)
        if tones.ndim != 1 or not tones.size or not np.isfinite(tones).all():
            raise ValueError(f"frequencies must list a tone in Hz for each qubit, got {tones}.")
        super().__init__(name, tones, shots, samples, dt, seed, lifetime=15e-6, **kwargs)
        self.linewidth = add_setting(self, "linewidth", "Linewidth", "Hz", 5e6, Numbers(1, 1e12))
        self.shift = self._amount("shift", "Distance between the states' resonances", "Hz", 5e6)
        self.crosstalk = self._amount(
            "crosstalk", "A neighbour's shift over a qubit's own", "", 0.2
        )
        self.amplitude = self._amount("amplitude", "Amplitude on resonance", "V", 0.006)
        self.noise = self._amount("noise", "Noise of a sample's quadrature", "V", 0.01)
        self.records.unit = "V"

    def take_batch(self) -> Traces:
        falls, times = self._falls(), np.arange(self.samples()) * self.dt()
        signs = np.pad(2 * self.truth - 1, ((0, 0), (1, 1)))  # ±1, and 0 beyond either end.
        decay = math.pi * self.linewidth()  # Of the field, in 1/s.
        total = self.noise() * self._rng.normal(size=(len(falls), len(times), 2)) @ [1, 1j]
        for qubit, tone in enumerate(self.sites):
            pull = self.crosstalk() * (signs[:, [qubit]] + signs[:, [qubit + 2]])
            ground, excited = (decay + 1j * math.pi * self.shift() * (pull + s) for s in (-1, 1))
            # The field rings up towards one level, and after a fall rings over to the other.
            before = np.minimum(times, falls[:, [qubit]])
            field = -np.expm1(-excited * before) / excited
            field += (field - 1 / ground) * np.expm1(-ground * (times - before))
            total += self.amplitude() * decay * field * np.exp(2j * math.pi * tone * times)
        return Traces(total, self.dt())


class SimulatedIonChain(_Qubits):
    """Delivers `Frames` of photon counts, with a channel for each ion. State 1 is bright.

    The arguments are those of `SimulatedFeedline`, with the number of `ions`. `samples` counts
    frames. Its other settings are `lifetime`, `brightness`, `background` and `crosstalk`. The next
    ion but one leaks a fifth of what the next does.
    """

    record_type = Frames

    def __init__(
        self,
        name: str,
        ions: int = 5,
        shots: int = 1000,
        samples: int = 4,
        dt: float = 5e-5,
        seed: int | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        WholeNumber("ions").validate(ions)
        super().__init__(
            name, np.arange(int(ions)), shots, samples, dt, seed, lifetime=2e-2, **kwargs
        )
        self.frame_shape = (int(ions),)
        self.brightness = self._amount("brightness", "A bright ion's own channel", "1/s", 75e3)
        self.background = self._amount("background", "Background of a channel", "1/s", 1e3)
        self.crosstalk = self._amount("crosstalk", "Leak into the next channel", "", 0.1)

    def take_batch(self) -> Frames:
        shares = [1, self.crosstalk(), self.crosstalk() / 5, 0]
        leaks = np.take(shares, np.abs(self.sites - self.sites[:, np.newaxis]), mode="clip")
        rates = self.background() + self.brightness() * self._lit() @ leaks
        return Frames(self._rng.poisson(rates * self.dt()), self.dt())


class SimulatedCamera(_Qubits):
    """Delivers `Frames` of 16-bit images of atoms. State 1 is an atom that shines until it is lost.

    The arguments are those of `SimulatedFeedline`, with each atom's row and column as `sites`: by
    default 3 x 3 atoms, 5 pixels apart. `samples` counts images. Its other settings are `lifetime`,
    `brightness`, `background`, `width`, `em_gain` and `read_noise`. Black is 500.
    """

    record_type = Frames

    def __init__(
        self,
        name: str,
        sites: ArrayLike | None = None,
        shots: int = 1000,
        samples: int = 1,
        dt: float = 1e-2,
        seed: int | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        grid = 4 + 5 * np.indices((3, 3)).reshape(2, -1).T
        places = np.array(grid if sites is None else sites, float)
        if (
            places.shape[1:] != (2,)
            or not places.size
            or not np.all((places >= 0) & (places < 1e4))
        ):
            raise ValueError(
                f"sites must list each atom's (row, column) from 0, got {sites!r:.80}."
            )
        super().__init__(name, places, shots, samples, dt, seed, lifetime=2.0, **kwargs)
        self.frame_shape = tuple(int(last) + 5 for last in places.max(axis=0))
        self.brightness = self._amount("brightness", "Photons from an atom", "1/s", 2500)
        self.background = self._amount("background", "Background of a pixel", "1/s", 5)
        self.width = add_setting(self, "width", "A spot's deviation", "pixels", 1.3, Numbers(0.01))
        self.em_gain = self._amount("em_gain", "Multiplication, or 0 for none", "", 30)
        self.read_noise = self._amount("read_noise", "Read noise in electrons", "", 3)

    def take_batch(self) -> Frames:
        rows, columns = (
            np.diff(ndtr((np.arange(size + 1) - 0.5 - centres[:, np.newaxis]) / self.width()))
            for size, centres in zip(self.frame_shape or (), self.sites.T, strict=True)
        )
        spots = (rows[:, :, np.newaxis] * columns[:, np.newaxis]).astype(np.float32)
        light = np.tensordot(self._lit().astype(np.float32), spots, 1)
        electrons = self._rng.poisson((self.background() + self.brightness() * light) * self.dt())
        charge = self._rng.gamma(electrons, self.em_gain()) if self.em_gain() else electrons
        readings = self._rng.normal(_BLACK + charge, self.read_noise())
        return Frames(readings.round().clip(0, 65535).astype(np.uint16), self.dt())
