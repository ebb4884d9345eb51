"""Which subjects, and which of their patches, drive each selected feature."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchpic.data import Slides
from torchpic.deep.arrays import ArrayDataset
from torchpic.deep.bags import AttentionMIL
from torchpic.deep.batches import collate, indexable, take
from torchpic.deep.fitted import Fitted
from torchpic.deep.runtime import evaluating
from torchpic.deep.subjects import SubjectReader
from torchpic.messages import InputError
from torchpic.options.checks import check_count

_COLUMNS = ["feature", "end", "rank", "subject", "row", "z", "log_hazard"]
_BATCH_SIZE = 32


def explain(fitted: Fitted, data: Any, subjects: int, patches: int) -> pd.DataFrame:
    """Return the table that ``PICCoxModule.explain`` describes."""
    subjects, patches = check_count("subjects", subjects, 1), check_count("patches", patches, 0)
    extractor, result = fitted.extractor, fitted.selection
    if extractor.backbone is None:
        text = "Without a backbone no feature is learned. See the columns in result.to_frame()."
        raise InputError("no_backbone", text)
    learned = extractor.count_units(len(result.names))
    units = [unit for unit in result.selected if unit < learned]
    if not units:
        return pd.DataFrame(columns=_COLUMNS)
    features, ids, input_of, slides = _read(fitted, data)
    found = []
    for unit in units:
        z = ((features[:, unit].double() - result.center[unit]) / result.scale[unit]).numpy()
        if not np.isfinite(z).all():
            row = int(np.argmin(np.isfinite(z)))
            text = f"The features of subject {ids[row]} are not finite. Check its input."
            raise InputError("not_finite", text, row=row)
        coef = float(result.risk_coef_std[unit])
        for end, sign in (("high", -1), ("low", 1)):
            rows = np.argsort(sign * z, kind="stable")[:subjects].tolist()
            found += [
                (result.names[unit], end, rank, ids[row], row, z[row], coef * z[row])
                for rank, row in enumerate(rows, 1)
            ]
    table = pd.DataFrame(found, columns=_COLUMNS)
    if not patches or not isinstance(extractor.backbone, AttentionMIL):
        return table
    parts = []
    for row in table["row"].unique().tolist():  # One bag is in memory at a time.
        with evaluating(extractor.backbone):
            of_bag = extractor.backbone._patch_features(extractor.split(input_of(row))[0])
        places = None if slides is None else slides.patches(row)
        parts += [
            _patches(fitted, of_bag, places, line, patches).assign(line=at)
            for at, line in table[table["row"] == row].iterrows()
        ]
    return table.join(pd.concat(parts).set_index("line")).reset_index(drop=True)


def _patches(
    fitted: Fitted, of_bag: Sequence[Tensor], places: pd.DataFrame | None, line: Any, most: int
) -> pd.DataFrame:
    """Return the patches that push one subject's feature furthest towards its end."""
    (positions, attention, features), result = (part.cpu() for part in of_bag), fitted.selection
    unit = result.names.index(line["feature"])
    share = attention * (features[:, unit].double() - result.center[unit]) / result.scale[unit]
    best = share.argsort(descending=line["end"] == "high", stable=True)[:most]
    where = pd.DataFrame({"patch": positions[best].numpy()})
    if places is not None:
        where = places.iloc[best.numpy()]
    return where.assign(attention=attention[best].double().numpy(), patch_z=share[best].numpy())


def _read(
    fitted: Fitted, data: Any
) -> tuple[Tensor, Sequence[Any], Callable[[int], Any], Slides | None]:
    """Return the subjects' features and ids, a way to one subject's batch, and any slides."""
    ids = None
    if isinstance(data, DataLoader) and isinstance(data.dataset, ArrayDataset):
        whole = SubjectReader.from_loader(data)
        is_plain = whole.table is not None and len(whole) == len(data.dataset)
        data = data.dataset if is_plain else data
    if isinstance(data, ArrayDataset):
        data = fitted.layout.align(data, None)
        ids, data = data.ids, data.x
    elif isinstance(data, Dataset | DataLoader):
        if not isinstance(data, DataLoader):
            data = DataLoader(data, _BATCH_SIZE, collate_fn=collate)
        reader = SubjectReader.from_loader(data)
        features, ids = fitted.extractor.embed(reader)[0], reader.positions.tolist()
        return features, ids, lambda row: next(reader.read([np.array([row])], [0]))[0], None
    features, x = fitted.embed(data), indexable(fitted.layout.match(data))
    slides = x if isinstance(x, Slides) else None
    if ids is None:
        ids = slides.ids if slides is not None else getattr(x, "index", None)
    labels = list(ids) if isinstance(ids, Sequence | np.ndarray | pd.Index) else None
    return features, labels or range(len(features)), lambda row: take(x, np.array([row])), slides
