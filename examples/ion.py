"""A trapped ion: decide from photon arrival times, and stop each shot once it is clear."""

import numpy as np

import qcodes_qreadout as qr
from qcodes_qreadout_drivers import SimulatedTimeTagger

# State 0 is bright. State 1 is dark, and turns bright when its metastable level decays.
bank = qr.qubit(qr.Poisson([55_800, 442]), t1=1.168)
tagger = SimulatedTimeTagger("tagger", bank, shots=20_000, duration=420e-6, seed=1)
readout = qr.OptimalReadout("readout", tagger, bank)
print(f"Predicted error of whole shots: {qr.predict_error(bank, 420e-6, seed=1)}")

readout.stop_error(1e-4)
decision, stop_time = (output() for output in qr.together(readout.decision, readout.stop_time))
print(f"Stopped early: {np.sum(decision != tagger.truth)} of {len(decision)} shots are wrong,")
print(f"after {stop_time.mean() * 1e6:.0f} us on average.")
