"""What must be neither rounded nor scaled."""

import numpy as np

from fedjoule_proto._codec.frames import block_of, blocks, can_be_base, working_type
from fedjoule_proto._codec.layout import Layout, Tensor, Values
from fedjoule_proto._codec.rounding import square_sum

SMALL_VALUES = 256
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


def looks_like_weights(values: Values) -> bool:
    """Reals, some of them negative and some not whole: so no variances, counts or masks."""
    if values.dtype.kind != "f":
        return False
    first = values[:16].tolist()
    has_negative, has_fraction = any(v < 0 for v in first), any(v % 1 > 0 for v in first)
    for block in blocks(len(values)):
        if has_negative and has_fraction:
            break
        part = values[block]
        has_negative = has_negative or bool((part < 0).any())
        has_fraction = has_fraction or bool((np.rint(part) != part).any())
    return has_negative and has_fraction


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
    sums: dict[str, Values] = {}
    strange = set()
    for tensor, index in zip(reply.tensors, sent.counterparts(reply), strict=True):
        if tensor.values.dtype.kind != "f":
            continue
        if index is None:
            strange.add(tensor.record)
        else:
            sums[tensor.record] = sums.get(tensor.record, 0) + _sums(tensor, sent.tensors[index])
    return {record for record in sums.keys() - strange if _holds_model(*sums[record].tolist())}


def _sums(tensor: Tensor, sent: Tensor) -> Values:
    """The sums of reply × model, model² and reply². Statistics may move far, so they give 0."""
    both = model = reply = 0.0
    if sent.values.dtype.kind == "f" and looks_like_weights(tensor.values):
        base = sent.in_order(is_fortran=tensor.is_fortran)
        working = working_type(tensor.values.dtype)
        for block in blocks(len(base)):
            old, new = block_of(base, block, working), block_of(tensor.values, block, working)
            both += float(np.einsum("i,i", new, old))
            model, reply = model + square_sum(old), reply + square_sum(new)
    return np.array([both, model, reply]) if model + reply < 1e100 else np.zeros(3)


def _holds_model(both: float, model: float, reply: float) -> bool:
    """Whether the reply has about one model in it, or more than that and points the same way."""
    return both >= model / 2 and (both <= 1.5 * model or both >= 0.2 * (model * reply) ** 0.5)
