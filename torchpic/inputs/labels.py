"""Row labels, which must agree wherever two inputs have them."""

from torchpic.inputs.features import ArrayLike
from torchpic.messages import InputError


def check_aligned(**inputs: ArrayLike) -> None:
    """Refuse pandas objects whose labels show that their rows do not line up."""
    labelled = [(name, values.index) for name, values in inputs.items() if hasattr(values, "iloc")]
    for name, index in labelled[1:]:
        first, reference = labelled[0]
        if (
            len(index) == len(reference)
            and not index.equals(reference)
            and index.isin(reference).all()
        ):
            raise InputError(
                "labels_differ",
                f"{first} and {name} have the same index labels in a different order, and rows are "
                f"matched by position. Use {name}.loc[{first}.index], or pass arrays.",
                inputs=[first, name],
            )
