"""What must be neither rounded nor scaled."""

import re
from enum import Enum, auto

import numpy as np

from fedjoule_proto._codec.frames import block_of, blocks, can_be_base, working_type
from fedjoule_proto._codec.layout import Layout, Tensor, Values
from fedjoule_proto._codec.rounding import square_sum

SMALL_VALUES = 256
_MOST_CHANNELS = 4096
# The names in PyTorch, Keras and Flax of what is measured, not learned.
_STATISTIC = re.compile(r"(running|moving)_(mean|var)|batch_stats")
# Flower's names. A test holds them against Flower.
SECURE_AGGREGATION_RECORD = "secaggplus_configs"
CLIPPING_KEY = "clipping_norm"

SECURE_AGGREGATION = "the app uses secure aggregation, whose masks cancel only if they are exact"
CLIPPING = "the app clips updates on the devices, and a changed update could pass its norm bound"
NOT_THE_MODEL = "the app's replies are not the model that was sent"
UNLIKE_ARRAYS = "the app sends each device different arrays"


def why_exact(sent: Layout) -> str | None:
    """Why neither this message nor its reply may be changed, if so."""
    if SECURE_AGGREGATION_RECORD in sent.record_names:
        return SECURE_AGGREGATION
    return CLIPPING if CLIPPING_KEY in sent.config_keys else None


def is_small_or_whole_typed(tensor: Tensor) -> bool:
    """Such a tensor is exact whatever it holds, so both ends know that theirs agree."""
    return tensor.values.dtype.kind != "f" or len(tensor.values) <= SMALL_VALUES


class Kind(Enum):
    # Whole numbers, even if stored as reals: counts and masks.
    WHOLE = auto()
    # A mean or a variance that a normalising layer keeps, going by its name.
    STATISTIC = auto()
    # Reals with no negative one, which may be variances.
    POSITIVE = auto()
    SIGNED = auto()


def kind_of(tensor: Tensor) -> Kind:
    values = tensor.values
    if values.dtype.kind != "f":
        return Kind.WHOLE
    if _STATISTIC.search(tensor.key):
        return Kind.STATISTIC
    first = values[:16].tolist()
    has_negative, has_fraction = any(v < 0 for v in first), any(v % 1 > 0 for v in first)
    for block in blocks(len(values)):
        if has_negative and has_fraction:
            break
        part = values[block]
        has_negative = has_negative or bool((part < 0).any())
        has_fraction = has_fraction or bool((np.rint(part) != part).any())
    if not has_fraction:
        return Kind.WHOLE
    return Kind.SIGNED if has_negative else Kind.POSITIVE


def weights_kind(tensor: Tensor) -> Kind | None:
    """None unless the tensor can be taken for weights. A short, positive vector cannot."""
    kind = kind_of(tensor)
    may_be_variances = len(tensor.shape) <= 1 and len(tensor.values) <= _MOST_CHANNELS
    return kind if kind is Kind.SIGNED or (kind is Kind.POSITIVE and not may_be_variances) else None


def bases_for(layout: Layout, base: Layout) -> list[int | None]:
    """For each tensor, the index of the one in `base` that it can be coded against."""
    return [
        index
        if index is not None and can_be_base(base.tensors[index].values.dtype, tensor.values.dtype)
        else None
        for tensor, index in zip(layout.tensors, base.counterparts(layout), strict=True)
    ]


@np.errstate(all="ignore")
def model_records(reply: Layout, sent: Layout) -> set[str]:
    """The reply's records that are the sent model, trained.

    Each array of reals in such a record has its like in the model, and together they still hold
    the model. A gradient has the model's shapes, but fails the second test.
    """
    sums: dict[str, dict[Kind, Values]] = {}
    strange = set()
    for tensor, index in zip(reply.tensors, sent.counterparts(reply), strict=True):
        if tensor.values.dtype.kind != "f":
            continue
        if index is None:
            strange.add(tensor.record)
            continue
        by_kind = sums.setdefault(tensor.record, {})
        if (kind := weights_kind(tensor)) and sent.tensors[index].values.dtype.kind == "f":
            by_kind[kind] = by_kind.get(kind, 0) + _sums(tensor, sent.tensors[index])
    # Variances may be large and move far, so they count only where there is nothing else.
    return {
        record
        for record, by_kind in sums.items()
        if record not in strange
        and _holds_model(*by_kind.get(Kind.SIGNED, by_kind.get(Kind.POSITIVE, np.zeros(3))))
    }


def _sums(tensor: Tensor, sent: Tensor) -> Values:
    """The sums of reply × model, model² and reply²."""
    base, working = sent.in_order(is_fortran=tensor.is_fortran), working_type(tensor.values.dtype)
    both = model = reply = 0.0
    for block in blocks(len(base)):
        old, new = block_of(base, block, working), block_of(tensor.values, block, working)
        both += float(np.einsum("i,i", new, old))
        model, reply = model + square_sum(old), reply + square_sum(new)
    return np.array([both, model, reply]) if model + reply < 1e100 else np.zeros(3)


def _holds_model(both: float, model: float, reply: float) -> bool:
    """Whether the reply has about one model in it, or a good part of one and points its way."""
    points_its_way = both >= 0.2 * (model * reply) ** 0.5
    return abs(both - model) <= model / 2 or (both >= model / 4 and points_its_way)
