# The German breast cancer trial, in which age and the number of nodes act non-linearly.
#   torchpic fit --config configs/gbsg.yaml
data:
  path: builtin:gbsg
  categorical: [grade]
model:
  groups: true
  smooth: true
  interactions: [[hormon, "*"]]
