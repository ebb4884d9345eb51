"""Figures of van Cutsem and Sardy's paper. They are shown beside ours and used for nothing else."""

# Median model size and median test C-index.
_METHODS = ("pic-lasso", "pic-scad", "cv-lasso", "bic", "cox-bh")
_ROWS: dict[str, list[tuple[float, float]]] = {
    "lung": [(1, 0.58), (1, 0.59), (4.5, 0.61), (2, 0.60), (1, 0.58)],
    "gbsg": [(3, 0.67), (3, 0.67), (6, 0.67), (3, 0.67), (3, 0.67)],
    "pbc": [(7, 0.82), (5, 0.81), (9, 0.82), (5, 0.81), (1, 0.71)],
    "nki70": [(1, 0.67), (1, 0.67), (10.5, 0.66), (12, 0.68)],
    "mcl": [(1, 0.68), (1, 0.68), (5, 0.65), (23, 0.60)],
}
COHORTS = {cohort: dict(zip(_METHODS, row, strict=False)) for cohort, row in _ROWS.items()}

# Coefficients per standard deviation on all of PBC; a feature left out was not selected.
# fmt: off
PBC: dict[str, dict[str, float]] = {
    "mle": {
        "trt": -0.062, "age": 0.304, "sex": -0.120, "ascites": 0.022, "hepato": 0.013,
        "spiders": 0.046, "edema": 0.273, "bili": 0.367, "chol": 0.115, "albumin": -0.299,
        "copper": 0.219, "alk.phos": 0.002, "ast": 0.230, "trig": -0.064, "platelet": 0.084,
        "protime": 0.234, "stage": 0.387,
    },
    "pic-lasso": {
        "age": 0.069, "ascites": 0.038, "edema": 0.143, "bili": 0.379, "albumin": -0.168,
        "copper": 0.216, "protime": 0.068, "stage": 0.161,
    },
    "pic-scad": {
        "age": 0.303, "edema": 0.264, "bili": 0.473, "albumin": -0.307, "copper": 0.304,
        "stage": 0.376,
    },
    "cv-lasso": {
        "age": 0.150, "ascites": 0.027, "edema": 0.172, "bili": 0.386, "albumin": -0.215,
        "copper": 0.242, "ast": 0.050, "protime": 0.119, "stage": 0.217,
    },
    "bic": {
        "age": 0.330, "edema": 0.222, "bili": 0.391, "albumin": -0.290, "copper": 0.251,
        "ast": 0.248, "protime": 0.229, "stage": 0.369,
    },
    "cox-bh": {"bili": 0.367},
}
# fmt: on
