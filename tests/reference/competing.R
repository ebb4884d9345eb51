# Writes competing.json. From the repository's root: Rscript tests/reference/competing.R
library(survival)
d <- na.omit(read.csv("torchpic/data/builtin/mgus2.csv"))
d$state <- factor(d$status, 0:2)
d$weight <- 1 + d$id %% 3
d$entry <- pmin(d$id %% 40, d$time - 1)
times <- c(0.5, 1, 12, 60, 120, 240, 300)
new <- data.frame(age = c(50, 65, 80), hgb = c(15, 13, 11), mspike = c(0.5, 2.5, 1.2))

# stype = 1 is the product form, in which the incidences and survival sum to 1.
answers <- function(fit) {
  curves <- survfit(fit, newdata = new, stype = 1, se.fit = FALSE)
  pstate <- summary(curves, times = times, extend = TRUE)$pstate
  # [cause][subject][time], with the times of one stratum after those of another
  list(coef = matrix(coef(fit), nrow = 2, byrow = TRUE), incidence = aperm(pstate[, , -1], 3:1))
}
# Under Efron's rule, the multi-state survfit of survival 3.8 has hazards up to a quarter below those
# of its own single-cause survfit. So these are the latter, put through the same product.
by_efron <- function() {
  fits <- lapply(1:2, function(k) coxph(Surv(time, status == k) ~ age + hgb + mspike, d, ties = "efron"))
  curves <- lapply(fits, survfit, newdata = new)
  steps <- lapply(curves, function(one) diff(rbind(0, one$cumhaz)))
  free <- head(rbind(1, apply(1 - steps[[1]] - steps[[2]], 2, cumprod)), -1)
  at <- findInterval(times, curves[[1]]$time) + 1
  incidence <- lapply(steps, function(one) unname(t(rbind(0, apply(free * one, 2, cumsum))[at, ])))
  list(coef = unname(t(sapply(fits, coef))), incidence = incidence)
}
plain <- Surv(time, state) ~ age + hgb + mspike
observed <- function(fit) {
  at <- summary(fit, times = times, extend = TRUE)
  list(incidence = t(at$pstate[, -1]), se = t(at$std.err[, -1]))
}
jsonlite::write_json(
  list(
    survival = as.character(packageVersion("survival")), times = times, new = as.list(new),
    plain = answers(coxph(plain, d, id = id, ties = "breslow")),
    efron = by_efron(),
    weight = answers(coxph(plain, d, id = id, weights = weight, ties = "breslow")),
    strata = answers(coxph(update(plain, ~ . + strata(sex)), d, id = id, ties = "breslow")),
    entry = answers(coxph(update(plain, Surv(entry, time, state) ~ .), d, id = id, ties = "breslow")),
    observed = list(
      plain = observed(survfit(Surv(time, state) ~ 1, d)),
      weight = observed(survfit(Surv(time, state) ~ 1, d, weights = weight)),
      entry = observed(survfit(Surv(entry, time, state) ~ 1, d, id = id))
    )
  ),
  "tests/reference/competing.json", digits = 12, auto_unbox = TRUE
)
