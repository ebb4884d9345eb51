# torchpic study pbc --config configs/study-pbc.yaml
# These are the defaults. Set lam to null to draw the pivotal level afresh.
seed: 0
lam: 0.0407
methods: [pic-lasso, pic-scad, pic-refined, cv-lasso, bic, cox-bh]
"null": pivotal
sampler: auto
dip: true
alpha: 0.05
n_draws: 2000
folds: 10
max_steps: 50
fdr: 0.05
