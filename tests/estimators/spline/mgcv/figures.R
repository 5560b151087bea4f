# Writes figures.csv, with mgcv 1.8-41. Run it in this folder: Rscript figures.R
# mgcv is given the knots and each curve's degrees of freedom. It builds its own bases and
# penalties, and the smoothing parameters are found here.
library(mgcv)
data <- read.csv("synthetic.csv")
knots <- with(read.csv("knots.csv"), split(knot, covariate))
knots$time <- c(min(knots$time) - 3:1, knots$time, max(knots$time) + 1:3)
# vcasync penalizes the intercept's curve at the mean of x.
data$centred <- data$x - mean(data$x)
times <- seq(0.1, 0.9, 0.2)

with_df <- function(formula, family, df) {
  fit <- function(log_sp) gam(formula, family, data, knots = knots, sp = exp(log_sp),
                              control = list(epsilon = 1e-12))
  edf <- function(model) sapply(model$smooth, function(s) sum(model$edf[s$first.para:s$last.para]))
  log_sp <- rep(0, length(df))
  for (sweep in 1:8) for (j in seq_along(df)) {
    excess <- function(value) edf(fit(replace(log_sp, j, value)))[j] - df[j]
    log_sp[j] <- uniroot(excess, c(-10, 20), tol = 1e-10)$root
  }
  fit(log_sp)
}

figures <- NULL
for (family in c("gaussian", "binomial", "poisson")) {
  data$y <- data[[family]]
  # mgcv counts the intercept apart from its curve, so 5 here is 6 in vcasync.
  model <- with_df(y ~ s(time, bs = "bs", k = 16) + s(time, bs = "bs", k = 16, by = centred) + w,
                   family, c(5, 4))
  at <- function(x, w) predict(model, data.frame(time = times, centred = x - mean(data$x), w = w))
  estimate <- c(at(0, 0), at(1, 0) - at(0, 0), coef(model)["w"])
  figures <- rbind(figures, data.frame(model = "curves", family, estimate))

  model <- with_df(y ~ s(time, bs = "bs", k = 16) + s(dose, bs = "cr", k = 12) + w, family, c(5, 4))
  at <- function(dose) predict(model, data.frame(time = 0.5, dose = dose, w = 0))
  estimate <- at(c(0.05, 0.5, 1.5, 3, 8)) - c(at(1))
  figures <- rbind(figures, data.frame(model = "smooth", family, estimate))
}
write.csv(figures, "figures.csv", row.names = FALSE)
