"""A model's starting values for an outline of its curve, and the further starts that effects ask for."""

from collections.abc import Collection, Iterable

from jaxtyping import Float

from ...physics.effects.base import OtherStart
from ...physics.model import FlashModel
from ...runtime.arrays import Array, namespace
from ..search.coordinates import natural_scales
from .outline import Outline

# An insulated slab's half-rise time over its mean time.
HALF_RISE_PER_MEAN_TIME = 0.83
# A usual record lasts this many mean times.
MEAN_TIMES_IN_A_RECORD = 12
# An unknown layer starts with at least this share of the mean time.
_LEAST_SHARE = 0.05


def unknown_for_mean_time(model: FlashModel, mean_time: Float[Array, ""]) -> Float[Array, ""]:
    xp = namespace(mean_time)
    known, factor = map(xp.asarray, model.geometry.lag_terms())
    of_unknown = xp.maximum(mean_time - known, _LEAST_SHARE * mean_time)
    return model.geometry._linear_in_mean_time(of_unknown / factor)


def shown_mean_time(model: FlashModel, record: float) -> float:
    """The mean time (s) of the slowest flow of heat that a `record` (s) shows at the watched place.

    That is the whole wall's. But a short record near the heated face sees only a part of the wall.
    """
    wall = model.wall
    least = float(wall.lag * model.geometry._reach(wall) ** 2)
    return min(float(wall.lag), max(least, record / MEAN_TIMES_IN_A_RECORD))


def starting_model(
    model: FlashModel, names: Iterable[str], rough: Outline, other: OtherStart | None = None
) -> FlashModel:
    """`model` with the parameters in `names` set from the curve's outline, or from an effect's
    `other` start.
    """
    xp = namespace(rough)
    other = other or OtherStart({})
    natural = natural_scales(model, rough.height, rough.mean_time)
    from_outline = {
        model.unknown: unknown_for_mean_time(model, (1 - other.mean_time_share) * rough.mean_time),
        "amplitude": rough.amplitude,
        # A sample cools like a slab with the same surface per volume.
        "biot": rough.biot / xp.asarray(model.geometry.cooling_area),
        "offset": rough.offset,
    }
    starts = {}
    for name in names:
        parameter = model.parameters.get(name)
        if name in from_outline and name not in other.values:
            starts[name] = from_outline[name]
        elif parameter is not None and (start := other.values.get(name, parameter.start)) is not None:
            starts[name] = xp.asarray(start * natural.of(parameter.unit))
    return model.replace(**starts)


def _starts_of_free_effects(model: FlashModel, names: Collection[str]) -> list[OtherStart]:
    """Those of each effect whose size is among the free `names`, cut down to those names."""
    found = []
    for effect in model.acting:
        if effect.name not in names:
            continue
        for other in effect.other_starts:
            if "biot" in other.values and "biot" not in names:  # there is no loss to trade places with
                continue
            free_values = {name: value for name, value in other.values.items() if name in names}
            start = other._replace(values=free_values)
            if start not in found:
                found.append(start)
    return found


def other_starts(model: FlashModel, names: Collection[str], rough: Outline) -> list[FlashModel]:
    """Further starts, where a free effect may have a second optimum."""
    return [
        starting_model(model, names, rough, other)
        for other in _starts_of_free_effects(model, names)
        if model.geometry.rises_like_a_slab or other.mean_time_share <= 0
    ]


def names_with_other_starts(model: FlashModel, names: Collection[str]) -> set[str]:
    """Those among the free `names` along which a second optimum may lie."""
    return {name for other in _starts_of_free_effects(model, names) for name in other.values}
