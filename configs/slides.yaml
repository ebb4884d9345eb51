# SIMULATED slide features: first run python examples/simulate_slides.py
out: runs/slides
data:
  path: simulated_slides/cohort.csv
  slides_path: simulated_slides/cohort
  time: survival_months
  event: censorship
  event_values: [0]  # 1 means censored
  val_share: 0.2
model:
  unpenalized: [age]
