# torchpic==0.2.0
seed: 0
alpha: 0.05
n_draws: 99
methods:
- pic-scad
- cox-bh
'null': pivotal
sampler: auto
dip: true
folds: 10
max_steps: 50
fdr: 0.05
lam: 0.0407
