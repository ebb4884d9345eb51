# torchpic==0.2.0
seed: 0
alpha: 0.05
n_draws: 99
n: 200
p: 50
runs: 300
censoring:
- 0.3
- 0.5
- 0.7
- 0.9
limit_n:
- 50
- 200
- 1000
