"""Select among the 384 features of a frozen, pretrained text encoder (the huggingface extra).

The patients and their outcomes are real: the Mayo Clinic's PBC trial, from the R package survival.
The notes are not: each is filled in here from the patient's row of the table.
"""

from pytorch_lightning import Trainer

from torchpic.data import load_cohort
from torchpic.lightning import HuggingFaceBackbone, PICCoxModule, SurvivalDataModule


def note(patient) -> str:
    findings = {
        "ascites": patient.ascites,
        "an enlarged liver": patient.hepato,
        "spider angiomas": patient.spiders,
        "edema": patient.edema > 0,
        "jaundice": patient.bili > 3,
        "low albumin": patient.albumin < 3.2,
        "cirrhosis on biopsy": patient.stage == 4,
    }
    present = ", ".join(name for name, found in findings.items() if found) or "no signs of disease"
    return f"A {patient.age:.0f}-year-old {'woman' if patient.sex else 'man'} with {present}."


pbc = load_cohort("pbc")
notes = [note(patient) for patient in pbc.features.itertuples()]
data = SurvivalDataModule.from_arrays(notes, pbc.event, pbc.time, batch_size=32, val_share=0.3)

encoder = HuggingFaceBackbone("sentence-transformers/all-MiniLM-L6-v2")
module = PICCoxModule(encoder, freeze_backbone=True)
trainer = Trainer(max_epochs=-1, logger=False, enable_checkpointing=False)
trainer.fit(module, datamodule=data)

print(module.result.summary())
print(f"\nC-index on the validation subjects: {trainer.callback_metrics['val_c_index']:.3f}")
risk = module(notes)
print(f"Highest risk: {notes[risk.argmax()]}\nLowest risk: {notes[risk.argmin()]}")
