"""Write SIMULATED slide features and a clinical table, laid out as CLAM leaves them.

    python examples/simulate_slides.py
    torchpic fit --config configs/slides.yaml
    torchpic predict --model runs/slides --data simulated_slides/new.csv \
        --data.slides_path simulated_slides/new --attention attention

No tissue is behind these numbers. A tenth of a slide's patches, those on its left edge, stand for
tumour and carry the patient's risk. Age adds to the risk, and the site does not.
"""

from pathlib import Path

import pandas as pd
import torch

OUT, WIDTH = Path("simulated_slides"), 64


def write_slide(path: Path, risk: float) -> None:
    size = int(torch.randint(40, 200, ()))
    features, place = torch.randn(size, WIDTH), torch.arange(size)
    features[: size // 10, :4] += 1.5
    features[: size // 10, 4:8] += 0.75 * risk
    coords = 256 * torch.stack([place // (size // 10), place % (size // 10)], dim=1)
    torch.save({"features": features.half(), "coords": coords}, path)


def write_cohort(name: str, patients: range) -> None:
    (OUT / name).mkdir(parents=True, exist_ok=True)
    rows = []
    for patient in patients:
        risk, age = float(torch.randn(())), round(60 + 10 * float(torch.randn(())))
        death, censoring = 40 * torch.empty(2).exponential_()
        death, censoring = death / torch.tensor(risk + 0.04 * (age - 60)).exp(), 3 * censoring
        for slide in range(1 + (patient % 4 == 0)):
            write_slide(OUT / name / f"P{patient:03}-DX{slide + 1}.pt", risk)
            rows.append(
                {
                    "case_id": f"P{patient:03}",
                    "slide_id": f"P{patient:03}-DX{slide + 1}.svs",
                    "age": age,
                    "site": "ABC"[patient % 3],
                    "survival_months": round(float(min(death, censoring)) + 0.01, 2),
                    "censorship": int(death > censoring),
                }
            )
    pd.DataFrame(rows).to_csv(OUT / f"{name}.csv", index=False)
    print(f"Simulated {len(rows)} slides of {len(patients)} patients in {OUT / name}")


torch.manual_seed(0)
write_cohort("cohort", range(400))
write_cohort("new", range(400, 420))
