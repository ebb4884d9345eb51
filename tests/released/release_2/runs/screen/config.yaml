out: runs/screen
block_size: 64
data:
  path: cohort.csv
  cohort: site
  features_in: auto
  repeated: refuse
  tumors: primary
  missing_types: drop
  time: days
  event: died
  blank_event: missing
  exclude:
  - ending
model:
  ties: breslow
  'null': auto
  sampler: auto
  n_draws: 99
  seed: 0
  alpha: 0.05
  penalty: scad
  refine: false
  dip: true
  early_stop: false
  predictor: false
  check_data: true
  max_iter: 500
  tol: 1.0e-09
