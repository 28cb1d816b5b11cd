"""Several outputs from one acquisition."""

from qcodes.parameters import DelegateParameter, ParameterBase

from qcodes_qreadout.instrument.outputs.axes import Setpoints, ShotAxis
from qcodes_qreadout.instrument.outputs.output import Output


def together(*parameters: ParameterBase, shot_axis: str | None = None) -> tuple[ParameterBase, ...]:
    """Return parameters to record in place of these, all from one acquisition at each point.

    Args:
        parameters: Any of one source's and its readouts' parameters, in any order.
        shot_axis: The name of one axis for all outputs of shape (shots,), so that those of
            several readouts line up in xarray. By default each readout has its own.

    Returns:
        One parameter for each, with the same name. Unpack them with `*`, and keep their order.
    """
    grouped = leader_and_views(parameters, shot_axis)
    for parameter in grouped:
        if isinstance(parameter, Output) and parameter.leader:
            parameter.definition.check()  # Now, and not after the leader has acquired.
    return grouped


def leader_and_views(
    parameters: tuple[ParameterBase, ...], shot_axis: str | None = None
) -> tuple[ParameterBase, ...]:
    """Return what `together` does, even if the outputs cannot be read yet."""
    given = [_undelegated(parameter) for parameter in parameters]
    outputs = [parameter for parameter in given if isinstance(parameter, Output)]
    _check_belonging(given, outputs)
    if outputs[0].leader:
        raise ValueError("together takes the instruments' own parameters, not what it returned.")
    axes = {} if shot_axis is None else _shared_axis(shot_axis, given, outputs)
    first = outputs[0]
    leader = first.stand_in(axes=axes[first]) if first in axes else first
    views = {output: output.stand_in(None, leader, axes.get(output)) for output in outputs[1:]}
    swapped = {first: leader, **views}
    return tuple(swapped[p] if isinstance(p, Output) else p for p in given)


def _undelegated(parameter: ParameterBase) -> ParameterBase:
    """Return a delegate of an output as that output under its name, and any other as it is."""
    if not isinstance(parameter, ParameterBase):
        raise ValueError(
            f"together takes parameters, such as readout.llr, got {parameter!r:.80}. Do not"
            " call them, and pass them one by one."
        )
    if not isinstance(parameter, DelegateParameter) or parameter.source is None:
        return parameter
    output = _undelegated(parameter.source)
    if not isinstance(output, Output):
        return parameter
    if type(parameter).get_raw is not DelegateParameter.get_raw:
        raise ValueError(
            f"{parameter.full_name} reads {output.full_name} in a way of its own, and would"
            f" acquire for itself. Pass the output's .named({parameter.full_name!r})."
        )
    named = output.named(parameter.register_name)
    for setting in ("label", "unit", "scale", "offset", "get_parser", "inverse_val_mapping"):
        setattr(named, setting, getattr(parameter, setting))
    named.load_metadata(parameter.metadata)
    return named


def _check_belonging(given: list[ParameterBase], outputs: list[Output]) -> None:
    sources = {output.definition.source().full_name for output in outputs}
    if len(sources) != 1:
        raise ValueError(
            f"together takes the outputs of exactly one source, got those of {sorted(sources)}."
            " Call it once for each source."
        )
    names = [parameter.full_name for parameter in given]
    for parameter in given:
        if names.count(parameter.full_name) > 1:
            raise ValueError(
                f"{parameter.full_name} is passed to together twice. Pass it once, or give one"
                " another name with .named(...)."
            )
        if not isinstance(parameter, Output) and _source_name(parameter) not in sources:
            raise ValueError(
                f"{parameter.full_name} belongs neither to {min(sources)} nor to its readouts."
                " Record it beside together(...), not inside it."
            )


def _source_name(parameter: ParameterBase) -> str | None:
    owner = parameter.root_instrument
    source = getattr(owner, "source", owner)
    return getattr(source, "full_name", None)


def _shared_axis(
    name: str, given: list[ParameterBase], outputs: list[Output]
) -> dict[Output, tuple[Setpoints, ...]]:
    """Return the new axes of the outputs of shape (shots,). QCoDeS shares none between ranks."""
    per_shot = [o for o in outputs if [*map(type, o.definition.axes)] == [ShotAxis]]
    kept = [axis for output in outputs if output not in per_shot for axis in output.definition.axes]
    taken = [parameter.full_name for parameter in (*given, *kept)]
    if not isinstance(name, str) or not name.isidentifier() or name in taken:
        raise ValueError(
            f"shot_axis must be a name such as 'shot', and none of {taken}, got {name!r:.80}."
        )
    if not per_shot:
        return {}
    own = per_shot[0].definition.axes[0]
    return dict.fromkeys(per_shot, (ShotAxis(name, own.get, own.length, label="Shot"),))
