# The Mayo Clinic trial in primary biliary cirrhosis, which ships with the package.
#   torchpic fit --config configs/pbc.yaml
data:
  path: builtin:pbc
model:
  penalty: scad
  alpha: 0.05
