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
splits: 3
test_share: 0.3
cohorts:
- lung
