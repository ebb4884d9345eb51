# torchpic compare --config configs/compare.yaml
# For your own table, change path and name its columns: time, event and, if need be, event_values.
data:
  path: builtin:lung
splits: 100
test_share: 0.3
methods: [pic-lasso, pic-scad, pic-refined, cv-lasso, bic, cox-bh]
# The paper's null. "permutation" is the default of torchpic fit, and holds for any features.
"null": pivotal
seed: 0
