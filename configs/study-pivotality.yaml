# torchpic study pivotality --config configs/study-pivotality.yaml
# These are the defaults: the paper's design, and this project's choice of limit_n.
seed: 0
n: 200
p: 50
runs: 5000
censoring: [0.3, 0.5, 0.7, 0.9]
limit_n: [50, 200, 1000, 5000, 25000]
alpha: 0.05
n_draws: 2000
