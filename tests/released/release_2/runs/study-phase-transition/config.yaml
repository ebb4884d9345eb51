# torchpic==0.2.0
seed: 0
alpha: 0.05
n_draws: 99
methods:
- pic-scad
'null': pivotal
sampler: auto
dip: true
folds: 10
max_steps: 50
fdr: 0.05
regimes:
- n: 100
  p: 100
  s:
  - 0
  - 2
  - 4
- n: 250
  p: 50
  s:
  - 0
  - 2
  - 8
runs: 3
sizes:
- 1.0
- 3.0
censoring: 0.3
correlation: 0.0
