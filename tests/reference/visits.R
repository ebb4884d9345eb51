# Writes visits.json and tmerge.csv. From the repository's root: Rscript tests/reference/visits.R
library(survival)
visits <- read.csv("torchpic/data/builtin/pbcseq.csv")
ends <- visits[!duplicated(visits$id), c("id", "futime", "status", "age")]
rows <- tmerge(ends, ends, id = id, death = event(futime, status == 2))
rows <- tmerge(
  rows, visits, id = id, bili = tdc(day, bili), albumin = tdc(day, albumin), chol = tdc(day, chol)
)
write.csv(rows[rows$id <= 40, ], "tests/reference/tmerge.csv")

fit <- coxph(
  Surv(tstart, tstop, death) ~ age + bili + albumin, rows, cluster = id, ties = "breslow"
)
times <- c(100, 500, 1000, 1500)
paths <- lapply(c(2, 4, 11), function(one) {
  curve <- survfit(fit, newdata = rows[rows$id == one, ], id = id, se.fit = FALSE)
  summary(curve, times = times)$surv
})
jsonlite::write_json(
  list(
    survival = as.character(packageVersion("survival")), rows = nrow(rows),
    coef = unname(coef(fit)), robust_se = unname(sqrt(diag(vcov(fit)))),
    times = times, subjects = c(2, 4, 11), paths = paths
  ),
  "tests/reference/visits.json", digits = 12, auto_unbox = TRUE
)
