"""Whether unlabelled shots still fit a bank, and how they have moved.

`blocks` reduces each shot to a few means over time. A `mixture` of templates says how those should
be distributed. It is `simulated` from the bank, or adjusted to calibration's shots by `fitting` and
kept in the bank's `memory`.

An `assignment` shares a batch's shots out among the templates. `significance` then asks whether the
batch differs from the mixture beyond chance, `moves` by what gain and offset, and `harm` whether
that matters. `verdict` puts these together, and `causes` words the result. `drift` and `free_gain`
use the moves to adapt a bank.
"""
