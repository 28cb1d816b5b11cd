"""Sources that draw their shots from a bank."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import InstrumentBaseKWArgs

from qcodes_qreadout import Bank, Counts, Records, Simulator, TimeTags
from qcodes_qreadout_drivers.common.parameters import (
    ANY_TIME,
    ExcitedProbability,
    add_count,
    add_setting,
)
from qcodes_qreadout_drivers.simulated.virtual import VirtualSource


class _FromBank(VirtualSource):
    """A `Simulator` as an instrument."""

    def __init__(
        self, name: str, bank: Bank | str, shots: int, seed: int | None, **kwargs: Any
    ) -> None:
        self._simulator = Simulator(bank, self.record_type, seed)
        super().__init__(name, **kwargs)
        self.shots = add_count(self, "shots", "Shots", shots)
        self.excited_probability = ExcitedProbability(self._simulator, self)
        """The share of the second outcome. Setting it gives all other shots to the first."""

    @property
    def bank(self) -> Bank:
        """What is drawn from. Assign another, or its path, to let the truth drift."""
        return self._simulator.bank

    @bank.setter
    def bank(self, bank: Bank | str) -> None:
        self._simulator.bank = bank
        self.excited_probability.get()  # Other outcomes start from their priors.

    @property
    def truth(self) -> NDArray[np.int64]:
        """The last batch's prepared outcomes, as indices into `bank.outcomes`; shape (shots,)."""
        return self._simulator.truth

    @property
    def final_truth(self) -> NDArray[np.int64]:
        """Those shots' states at the end of the bank's window; shape (shots,)."""
        return self._simulator.final_truth

    def prepare(self, outcome: str) -> None:
        """Draw every shot from this outcome, until told otherwise."""
        self.excited_probability.prepare(outcome)


class _SampledSimulator(_FromBank):
    def _add_sampling(self, samples: int, dt: float | None, default_dt: float) -> None:
        self.samples = add_count(self, "samples", "Samples in a shot", samples)
        dt = (self.bank.dt or default_dt) if dt is None else dt
        self.dt = add_setting(self, "dt", "Sample time", "s", dt, ANY_TIME)

    def take_batch(self) -> Records:
        return self._simulator.draw(self.shots(), self.samples() * self.dt(), self.dt())


class SimulatedDigitizer(_SampledSimulator):
    """Delivers `Traces` from a Gaussian bank, with the carrier and delay of its front end.

    Args:
        name: The instrument's name.
        bank: The truth: a `Bank`, or its path. At first, outcomes are drawn by their priors.
        shots: Shots in a batch.
        samples: Raw samples in a shot, those before the front end's window included.
        dt: Sample time in s. By default the bank's, or else 10 ns.
        seed: One seed gives one sequence of batches.
    """

    def __init__(
        self,
        name: str,
        bank: Bank | str,
        shots: int = 1000,
        samples: int = 200,
        dt: float | None = None,
        seed: int | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        super().__init__(name, bank, shots, seed, **kwargs)
        self._add_sampling(samples, dt, 1e-8)
        self.records.unit = "V"


class SimulatedPhotonCounter(_SampledSimulator):
    """Delivers `Counts` from a Poisson bank.

    The arguments are those of `SimulatedDigitizer`. `samples` counts bins, and `dt` is their
    width: by default the bank's, or else 10 µs.
    """

    record_type = Counts

    def __init__(
        self,
        name: str,
        bank: Bank | str,
        shots: int = 1000,
        samples: int = 40,
        dt: float | None = None,
        seed: int | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        super().__init__(name, bank, shots, seed, **kwargs)
        self._add_sampling(samples, dt, 1e-5)


class SimulatedTimeTagger(_FromBank):
    """Delivers `TimeTags` from a Poisson bank.

    The arguments are those of `SimulatedDigitizer`, with a shot's `duration` in s.
    """

    record_type = TimeTags

    def __init__(
        self,
        name: str,
        bank: Bank | str,
        shots: int = 1000,
        duration: float = 4e-4,
        seed: int | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        super().__init__(name, bank, shots, seed, **kwargs)
        self.duration = add_setting(self, "duration", "Length of a shot", "s", duration, ANY_TIME)

    def take_batch(self) -> Records:
        return self._simulator.draw(self.shots(), self.duration())
