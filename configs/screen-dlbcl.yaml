# Many outcomes against one expression matrix. examples/screen_expression.py writes the table.
#   torchpic screen --config configs/screen-dlbcl.yaml
#   torchrun --standalone --nproc-per-node 2 -m torchpic screen --config configs/screen-dlbcl.yaml
data:
  path: runs/screen-dlbcl/dlbcl.csv
  # Each pair of columns that these two patterns match alike is one outcome.
  time: "*_years"
  event: "*_dead"
model:
  penalty: scad
  alpha: 0.05
out: runs/screen-dlbcl
