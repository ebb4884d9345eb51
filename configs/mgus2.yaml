# Progression and death compete in a cohort with monoclonal gammopathy.
data:
  path: builtin:mgus2
  causes: {1: progression, 2: death}
