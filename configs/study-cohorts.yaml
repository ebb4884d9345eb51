# torchpic study cohorts --config configs/study-cohorts.yaml
# These are the defaults. nki70 and mcl come from the package SurvSet.
seed: 0
cohorts: [lung, gbsg, pbc, nki70, mcl]
splits: 100
test_share: 0.3
vouch: null
methods: [pic-lasso, pic-scad, pic-refined, cv-lasso, bic, cox-bh]
"null": pivotal
sampler: auto
dip: true
alpha: 0.05
n_draws: 2000
folds: 10
max_steps: 50
fdr: 0.05
