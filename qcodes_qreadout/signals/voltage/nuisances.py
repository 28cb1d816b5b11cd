"""What moves the signal and has nothing to do with the qubit."""

import math
from dataclasses import dataclass

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.curve import Curve, Level, averages, scaled
from qcodes_qreadout.kernels.matrices.steps import Branch
from qcodes_qreadout.signals.gaussian.density import Mixture, States
from qcodes_qreadout.signals.gaussian.noise import MAX_OFFSETS, whitened
from qcodes_qreadout.signals.laws import Hidden


@dataclass(frozen=True)
class Variations:
    """Each shot has its own gain, and so much of some shapes on top: it is one of the `nodes`.

    Args:
        shapes: Numbers or Curves.
        nodes: Each is (weight, gain, size of the first shape, size of the second, ...).
    """

    shapes: tuple[Level, ...]
    nodes: tuple[tuple[float | complex, ...], ...]

    def __post_init__(self) -> None:
        shapes = tuple(
            shape if isinstance(shape, Curve) else checks.finite_complex(shape, "A shape")
            for shape in checks.as_list(self.shapes, "shapes")
        )
        nodes = tuple(
            tuple(checks.finite_complex(number, "A node") for number in checks.as_list(n, "A node"))
            for n in checks.as_list(self.nodes, "nodes")
        )
        if not (shapes and 1 <= len(nodes) <= MAX_OFFSETS) or any(
            len(node) != 2 + len(shapes) or isinstance(node[0], complex) or node[0] <= 0
            for node in nodes
        ):
            raise ValueError(
                f"Variations need a shape or more, and 1 to {MAX_OFFSETS} nodes: each a weight"
                " above zero, a gain, and a size for each shape."
            )
        vars(self).update(shapes=shapes, nodes=nodes)

    def moved(self, gain: complex, offset: complex) -> "Variations":
        """Return the variations of `gain * signal + offset`. A shot's gain leaves the offset be."""
        shapes = tuple(scaled(shape, gain) for shape in self.shapes)
        if not offset or all(node[1] == 1 for node in self.nodes):
            return Variations(shapes, self.nodes)
        # A shot with a gain g would have g * offset, so (1 − g) * offset is added to it.
        if len(shapes) > 1 or isinstance(shapes[0], Curve):
            return Variations((*shapes, offset), tuple((*n, 1 - n[1]) for n in self.nodes))
        nodes = [(*node[:2], node[2] * shapes[0] + (1 - node[1]) * offset) for node in self.nodes]
        return Variations((1.0,), tuple(nodes))

    def applied(self, states: States) -> States:
        """Return the states, which have a single node, at each of these."""
        table = np.array(self.nodes)
        added = table[:, 2:] @ averages(self.shapes, states.span.edges)
        weights = np.log(table[:, 0].real / table[:, 0].real.sum()).reshape(-1, 1, 1)
        return states._replace(
            hidden=Hidden(states.hidden.owners, states.hidden.log_start + weights),
            levels=table[:, 1].reshape(-1, 1, 1) * states.levels + added[:, np.newaxis],
        )


@dataclass(frozen=True)
class Fluctuator:
    """An offset of `±size` whose sign flips at a `rate` in 1/s, as from a charge trap nearby."""

    size: float | complex
    rate: float

    def __post_init__(self) -> None:
        size = checks.finite_complex(self.size, "size")
        vars(self).update(size=size, rate=checks.non_negative(self.rate, "rate"))

    def applied(self, mixture: Mixture) -> Mixture:
        """Return the mixture with each hidden state twice, once for each sign."""
        states, densities = mixture.states, len(mixture.variances)
        (owners, start), span = states.hidden, states.span
        flip = -math.expm1(-2 * self.rate * span.dt) / 2 + 1e-300  # Of an odd number in a sample.
        signs = [(before, after) for before in (0, 1) for after in (0, 1)]
        branches = [
            Branch(i + before * len(owners), j + after * len(owners), n + after * densities)
            for before, after in signs
            for i, j, n in mixture.branches
        ]
        chances = [mixture.log_chances + math.log(flip if a != b else 1 - flip) for a, b in signs]
        shift = whitened(np.full(span.last - span.first, self.size), states.noise, span.first)
        states = states._replace(
            hidden=Hidden(np.tile(owners, 2), np.tile(start, 2) - math.log(2)),
            levels=np.concatenate([states.levels - self.size, states.levels + self.size], axis=1),
        )
        centres = np.concatenate([mixture.centres - shift, mixture.centres + shift], axis=1)
        variances = np.tile(mixture.variances, (2, 1))
        return Mixture(states, branches, np.concatenate(chances), centres, variances)
