data:
  path: study
  time: OS_MONTHS
  event: OS_STATUS
  types: [clinical, expression, mutation]
model: {groups: true}
out: runs/study
