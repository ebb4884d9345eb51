# Writes clusters.json: R's answers for rows that are not independent. Run it from this folder.
library(survival)
library(jsonlite)

answers <- function(data, columns, ties, weighted = FALSE, stratified = FALSE) {
  outcome <- if (is.null(data$entry)) "Surv(time, event)" else "Surv(entry, time, event)"
  terms <- c(columns, if (stratified) "strata(strata)")
  fit <- coxph(reformulate(terms, outcome), data, ties = ties, cluster = subject,
               weights = if (weighted) weight else rep(1, nrow(data)),
               control = coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100))
  list(columns = columns, ties = ties, weighted = weighted, stratified = stratified,
       coef = unname(coef(fit)), se = unname(sqrt(diag(fit$var))),
       c_index = unname(fit$concordance["concordance"]), c_index_se = unname(fit$concordance["std"]))
}

curve <- function(data) {
  outcome <- if (is.null(data$entry)) "Surv(time, event)" else "Surv(entry, time, event)"
  fit <- survfit(reformulate("1", outcome), data, weights = weight, cluster = subject,
                 id = seq_along(time), robust = TRUE, conf.type = "log-log")
  some <- fit$n.event > 0
  list(times = fit$time[some], survival = fit$surv[some], lower = fit$lower[some], upper = fit$upper[some])
}

study <- function(data, columns) {
  list(data = data, curve = curve(data), fits = list(answers(data, columns, "breslow"), answers(data, columns, "efron"),
                                answers(data, columns, "efron", TRUE, TRUE)))
}

infections <- with(cgd, data.frame(
  subject = id, entry = tstart, time = tstop, event = status, treated = as.integer(treat) - 1,
  age = age, earlier = enum - 1, strata = as.integer(sex), weight = 1 + id %% 3))
litters <- with(rats, data.frame(
  subject = litter, time = time, event = status, treated = rx, female = as.integer(sex == "f"),
  strata = rep(1:2, 150), weight = 1 + seq_along(time) %% 4))

write_json(list(
  source = paste("The data sets cgd and rats of the R package survival", packageVersion("survival"),
                 "(Terry Therneau, LGPL >= 2). The weights and the rats' strata are made up."),
  cgd = study(infections, c("treated", "age", "earlier")),
  rats = study(litters, c("treated", "female"))
), "clusters.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")
