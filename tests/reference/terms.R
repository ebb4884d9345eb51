# Writes terms.json. From the repository's root: Rscript tests/reference/terms.R
library(survival)
d <- read.csv("torchpic/data/builtin/pbc.csv")
knots <- quantile(d$bili, c(0.05, 0.275, 0.5, 0.725, 0.95), type = 1)
bend <- function(x) splines::ns(x, knots = knots[2:4], Boundary.knots = knots[c(1, 5)])[, 1:3]
d$stage <- factor(pmax(d$stage, 2))
d$product <- (d$age - mean(d$age)) * (d$albumin - mean(d$albumin))
fit <- coxph(
  Surv(time, death) ~ age + albumin + bili + stage + bend(bili) + product, d, ties = "breslow"
)
wald <- function(at) drop(coef(fit)[at] %*% solve(vcov(fit)[at, at], coef(fit)[at]))
shown <- c("age", "albumin", "stage3", "stage4", "product")
bili <- c(0.5, 5, 20)
gaps <- cbind(bili - 1.4, sweep(bend(bili), 2, bend(c(1.4, 1.4))[1, ]))
at <- c(3, 6:8)
jsonlite::write_json(
  list(
    survival = as.character(packageVersion("survival")),
    coef = unname(coef(fit)[shown]), se = unname(sqrt(diag(vcov(fit)))[shown]),
    chi_square = lapply(fit$assign[4:6], wald),
    stage_ph = cox.zph(fit, transform = "rank")$table["stage", "p"],
    bili = bili, contrast = drop(gaps %*% coef(fit)[at]),
    contrast_se = sqrt(diag(gaps %*% vcov(fit)[at, at] %*% t(gaps))),
    survival_at_2000 = summary(survfit(fit, d[1:5, ]), times = 2000)$surv[1, ]
  ),
  "tests/reference/terms.json", digits = 12, auto_unbox = TRUE
)
