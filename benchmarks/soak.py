"""A sweep of 10,000 points: is every point aligned, and is memory flat? Needs psutil.

Each point's shots are prepared in a state that follows from its swept value, and are read with
no error, so a result stored under another point cannot hide.
"""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import psutil
from qcodes.dataset import Measurement, connect, load_or_create_experiment
from qcodes.parameters import Parameter
from timing import describe_machine, report

import qcodes_qreadout as qr
from qcodes_qreadout_drivers import SimulatedDigitizer

POINTS, SHOTS = 10_000, 100


def sweep(experiment, prepare, outputs):
    """Return the run's data, and the resident memory in MB at each point."""
    point, process, memory = Parameter("point", set_cmd=None), psutil.Process(), np.ones(POINTS)
    measurement = Measurement(experiment)
    measurement.write_period = 1e6
    measurement.register_parameter(point)
    for output in outputs:
        measurement.register_parameter(output, setpoints=[point])
    # QCoDeS's own cache holds the whole run, so it is off.
    with measurement.run(in_memory_cache=False) as saver:
        for index in range(POINTS):
            prepare(index)
            saver.add_result((point, index), *[(output, output()) for output in outputs])
            # Python's sqlite3 keeps the last statement of each size, with its data, up to 128 of
            # them. Flushing at a fixed count keeps that out of the figure.
            if index % 200 == 199:
                saver.flush_data_to_database()
            memory[index] = process.memory_info().rss / 1e6
    return saver.dataset.to_xarray_dataset(), memory


def main():
    describe_machine()
    states, sums = np.random.default_rng(0).integers(2, size=POINTS), []
    bank = qr.qubit(qr.Gaussian([0, 1], 1e-9))
    source = SimulatedDigitizer("source", bank, shots=SHOTS, samples=100, dt=1e-8, seed=1)
    readout = qr.OptimalReadout("readout", source, bank)
    source.subscribe(lambda traces: sums.append(traces.values.sum()))
    outputs = qr.together(readout.decision, readout.llr, readout.population_1)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(connect(Path(folder) / "soak.db")) as connection,
    ):
        experiment = load_or_create_experiment("soak", "none", conn=connection)
        data, memory = sweep(experiment, lambda index: source.prepare(str(states[index])), outputs)

    wrong = (data.readout_decision != states[:, None]).any("readout_shot")
    wrong |= data.readout_population_1 != states
    wrong |= ~np.isclose(data.readout_llr.sum("readout_shot"), 10 * (np.array(sums) - SHOTS * 50))
    print(f"{len(wrong):,} points, {len(sums):,} acquisitions, {int(wrong.sum())} misaligned")
    report("Resident memory at points 1,000 to 2,000", memory[1000:2000].max(), "MB")
    report("Resident memory at points 9,000 to 10,000", memory[9000:].max(), "MB")


if __name__ == "__main__":
    main()
