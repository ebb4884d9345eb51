"""Writes lifelines.csv, with lifelines 0.30. Run it from the repository's root."""

import pandas as pd

if __name__ == "__main__":
    from lifelines.utils import add_covariate_to_timeline, to_long_format

    visits = pd.read_csv("torchpic/data/builtin/pbcseq.csv").query("id <= 40")
    ends = visits.drop_duplicates("id")[["id", "futime", "age"]].assign(event=visits["status"] == 2)
    measured = visits[["id", "day", "bili", "albumin"]]
    rows = add_covariate_to_timeline(to_long_format(ends, "futime"), measured, "id", "day", "event")
    rows.to_csv("tests/reference/lifelines.csv")
