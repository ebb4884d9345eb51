# torchpic study phase-transition --config configs/study-phase-transition.yaml
# These are the defaults. Add values of s and run it again: finished work is kept.
seed: 0
runs: 300
regimes:
  - {n: 100, p: 100, s: [0, 2, 4, 6, 8, 10, 12, 14]}
  - {n: 250, p: 50, s: [0, 2, 8, 16, 25, 30, 35]}
sizes: [1, 3]
censoring: 0.3
correlation: 0
methods: [pic-lasso, pic-scad, pic-refined, cv-lasso, bic, cox-bh]
"null": pivotal
sampler: auto
dip: true
alpha: 0.05
n_draws: 2000
folds: 10
max_steps: 50
fdr: 0.05
