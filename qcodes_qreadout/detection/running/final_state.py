"""The state at the end of a shot: the last value of the paper's filter, Eq. (3.16)."""

import numpy as np
import xarray as xr

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.filtering import batches, reference
from qcodes_qreadout.filtering.engine import Chain, Engine
from qcodes_qreadout.filtering.filter import Filter
from qcodes_qreadout.filtering.samples import SampleEngine
from qcodes_qreadout.records import Records
from qcodes_qreadout.records.front_end import window_span


def check_states_correspond(detector: Detector) -> None:
    """Raise unless state k means the same under every hypothesis."""
    detector.refuse_floor("tell the final state")
    levels = [
        {h.signal.means for h in detector.hypotheses if h.outcome == own}
        for own in detector.outcomes
    ]
    if len({len(means) for own in levels for means in own}) > 1 or any(
        own != levels[0] for own in levels
    ):
        raise ValueError(
            "The states of these hypotheses do not correspond, so there is no one final state. Give"
            " every outcome the same signal, and let them differ in their initial state."
        )


def to_the_end(engine: Engine, chain: Chain, duration: float) -> Floats:
    """Return each final state's chance given the filter's last hidden one: (hidden, states)."""
    if isinstance(engine, SampleEngine) and engine.law(chain, 0, 1).centred:
        dt = engine.span.dt
        half = chain.jumps.log_transitions(np.array([duration - dt, duration]), dt / 2)[0]
        return np.asarray(np.exp(half[chain.owners]))
    return np.eye(chain.signal.states)[chain.owners]


def joint_posterior(detector: Detector, records: Records) -> Floats:
    """Return the chance of each outcome with each final state, shape (shots, outcomes, states)."""
    states, pooling = detector.hypotheses[0].signal.states, detector.pooling
    joint = np.empty((len(detector.outcomes), states, len(records)))
    if not len(records):
        return joint.transpose(2, 0, 1)
    engine, (start, stop) = detector.engine(records), window_span(detector.front_end, records)
    ends = [to_the_end(engine, chain, stop - start) for chain in engine.chains]
    log_priors = pooling.log_hypothesis_priors

    def deliver(shots: slice, done: Filter) -> None:
        with np.errstate(invalid="ignore"):
            weights = reference.posterior(done.likelihoods().logs, log_priors).T
        joint[..., shots] = 0 * weights[0]
        for chain, end, chances in zip(engine.chains, ends, done.hidden_posteriors(), strict=True):
            for member, own in zip(chain.members, chances, strict=True):
                joint[pooling.outcome_of[member], :, shots] += end.T @ own * weights[member]

    batches.run(engine, detector.front_end, records, deliver)
    return joint.transpose(2, 0, 1)


def as_dataset(outcomes: tuple[str, ...], joint: Floats) -> xr.Dataset:
    """Label what `joint_posterior` returns."""
    posterior = joint.sum(axis=1)
    valid = ~np.isnan(posterior[:, 0])
    variables = {
        "final": ("shot", np.where(valid, posterior.argmax(axis=1), -1)),
        "posterior": (("shot", "state"), posterior),
        "joint": (("shot", "outcome", "state"), joint),
        "valid": ("shot", valid),
    }
    return xr.Dataset(variables, {"outcome": list(outcomes), "state": np.arange(joint.shape[2])})
