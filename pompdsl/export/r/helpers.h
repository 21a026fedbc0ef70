static inline double dsl_logit(double p) { return log(p) - log1p(-p); }

static inline double dsl_expit(double x) { return 1/(1 + exp(-x)); }

static inline double dsl_mod(double x, double y) { return x - y*floor(x/y); }

static inline double dsl_periodic_spline(double x, double period, int n, const double *b) {
  const double place = (x/period - floor(x/period))*n, u = place - floor(place), v = 1 - u;
  const int k = (int) place;
  return (b[(k + n - 1) % n]*v*v*v + b[k % n]*(4 - 3*u*u*(1 + v))
    + b[(k + 1) % n]*(4 - 3*v*v*(1 + u)) + b[(k + 2) % n]*u*u*u)/6;
}

static inline double dsl_rbetabinom(double n, double p, double size) {
  return rbinom(nearbyint(n), p > 0 && p < 1 && R_FINITE(size) ? rbeta(size*p, size*(1 - p)) : fmin(p, 1));
}

static inline double dsl_dbetabinom(double y, double n, double p, double size) {
  if (p <= 0 || p >= 1 || y > n || !R_FINITE(size)) return dbinom(y, n, fmin(p, 1), 1);
  return lchoose(n, y) + lbeta(y + size*p, n - y + size*(1 - p)) - lbeta(size*p, size*(1 - p));
}

static inline double dsl_rstudent(double nu, double centre, double scale) { return centre + scale*rt(nu); }

static inline double dsl_dstudent(double y, double nu, double centre, double scale) {
  return Rf_dt((y - centre)/scale, nu, 1) - log(scale);
}

static inline double dsl_drounded(double y, double mean, double sd) {
  if (sd == 0) return y == fmax(nearbyint(mean), 0) ? 0 : R_NegInf;
  if (y <= 0) return pnorm(0.5, mean, sd, 1, 1);
  const double distance = fabs(y - mean);
  const double inner = pnorm(distance - 0.5, 0, sd, 0, 1), outer = pnorm(distance + 0.5, 0, sd, 0, 1);
  return inner == R_NegInf ? inner : inner + log1p(-exp(outer - inner));
}

static inline double dsl_lookup(double x, int n, const double *at, const double *value, int stepwise) {
  if (stepwise) x += 1e-12*fmax(fabs(x), 1);
  if (x <= at[0]) return value[0];
  if (x >= at[n - 1]) return value[n - 1];
  int low = 0, high = n - 1;
  while (high - low > 1) {
    const int middle = (low + high)/2;
    if (at[middle] <= x) low = middle; else high = middle;
  }
  return stepwise ? value[low] : value[low] + (value[high] - value[low])*(x - at[low])/(at[high] - at[low]);
}

static inline double dsl_next_time(double from, double first, double period) {
  if (first >= from) return first;
  return period > 0 ? first + period*ceil((from - first)/period) : R_PosInf;
}

static inline double dsl_next_break(double from, int n, const double *breaks) {
  for (int k = 0; k < n; k++) if (breaks[k] >= from) return breaks[k];
  return R_PosInf;
}

static inline double dsl_previous(double x, int n, const double *at, const double *value, int now_too, double otherwise) {
  x += (now_too ? 1e-12 : -1e-12)*fmax(fabs(x), 1);
  while (n > 0 && (at[n - 1] > x || ISNAN(value[n - 1]))) n--;
  return n > 0 ? value[n - 1] : otherwise;
}

static inline double dsl_weekday(double days) { return 1 + dsl_mod(floor(days + 1e-9), 7); }

static inline double dsl_pick(double subscript, double first, int n, const double *members) {
  const double k = nearbyint(subscript - first);
  return fabs(subscript - first - k) <= 1e-9 && k >= 0 && k < n ? members[(int) k] : R_NaN;
}

static inline double dsl_spline(double x, double low, double high, int n, const double *b) {
  const double place = fmin(fmax((x - low)/(high - low), 0), 1)*(n - 3) + 1;
  double sum = 0;
  for (int k = 0; k < n; k++)
    sum += b[k]*(pow(fmax(2 - fabs(place - k), 0), 3) - 4*pow(fmax(1 - fabs(place - k), 0), 3))/6;
  return sum;
}

static inline double dsl_pnorm(double z) { return pnorm(z, 0, 1, 1, 0); }

static inline double dsl_pgamma(double shape, double x) { return pgamma(x, shape, 1, 1, 0); }

static inline double dsl_pbeta(double a, double b, double x) { return pbeta(x, a, b, 1, 0); }

/* The weights are second differences of the area under the delay's distribution function. */
static inline double dsl_delayed(const double *areas, int n, const double *counts) {
  double sum = 0, total = 0;
  for (int k = 0; k < n; k++) {
    const double weight = fmax(areas[k + 2] - 2*areas[k + 1] + areas[k], 0);
    sum += weight*counts[k];
    total += weight;
  }
  return sum/total;
}

static inline double dsl_log_sum(double a, double b) { return a == R_NegInf ? b : logspace_add(a, b); }

static inline double dsl_inflated(double y, double zero, double density) {
  return dsl_log_sum(y == 0 ? log(zero) : R_NegInf, log1p(-zero) + density);
}

/* One class after another. With a finite size, the shares are drawn from a Dirichlet first. */
static inline void dsl_rmultinom(double n, int classes, const double *shares, double size, double *drawn) {
  for (int k = 0; k < classes; n -= drawn[k++]) {
    double rest = 1e-300;
    for (int other = k; other < classes; other++) rest += shares[other];
    drawn[k] = dsl_rbetabinom(n, shares[k]/rest, size*rest);
  }
}

/* The classes that are missing count as one. */
static inline double dsl_dmultinom(double n, int classes, const double *shares, double size, const double *y) {
  double density = 0;
  for (int k = 0; k < classes; k++) if (!ISNAN(y[k])) {
    double rest = 1e-300;
    for (int other = 0; other < classes; other++) if (other >= k || ISNAN(y[other])) rest += shares[other];
    density += dsl_dbetabinom(y[k], nearbyint(n), shares[k]/rest, size*rest);
    n = fmax(n - y[k], 0);
  }
  return density;
}

/* Gillespie's direct method: the next move, or -1 if there is none in the time that is left. */
static inline int dsl_jump(double *left, int n, const double *rates) {
  double total = 0;
  for (int k = 0; k < n; k++) {
    if (!(rates[k] >= 0)) Rf_error("a rate is negative or undefined");
    total += rates[k];
  }
  if (total == 0 || (*left -= exp_rand()/total) <= 0) return -1;
  int chosen = 0;
  for (double u = total*unif_rand(); chosen < n - 1 && (u -= rates[chosen]) >= 0;) chosen++;
  return chosen;
}

/* Dormand and Prince's adaptive method. It sets the states x and the time dsl_time, and returns 1 if it wants
   their slopes in dsl_slopes. dsl_stage is 0 after each finished step. `work` has room for 8n numbers. */
typedef struct {
  int n; double *const *x; double *work, begin, end, longest, now, h, dsl_time, *dsl_slopes; int dsl_stage;
} dsl_Solver;
static inline int dsl_solving(dsl_Solver *s) {
  static const double c[7] = {0, 1/5., 3/10., 4/5., 8/9., 1, 1}, a[7][6] = {
    {0}, {1/5.}, {3/40., 9/40.}, {44/45., -56/15., 32/9.}, {19372/6561., -25360/2187., 64448/6561., -212/729.},
    {9017/3168., -355/33., 46732/5247., 49/176., -5103/18656.},
    {35/384., 0, 500/1113., 125/192., -2187/6784., 11/84.}
  }, e[7] = {71/57600., 0, -71/16695., 71/1920., -17253/339200., 22/525., -1/40.};
  const int n = s->n;
  double *from = s->work + 7*n;
  if (!s->dsl_slopes) {
    s->now = s->begin;
    s->h = s->end - s->begin;
  } else if (++s->dsl_stage == 7) {
    double worst = 0;
    for (int i = 0; i < n; i++) {
      double miss = 0;
      for (int k = 0; k < 7; k++) miss += s->h*e[k]*s->work[k*n + i];
      worst = R_FINITE(miss) ? fmax(worst, fabs(miss)/(1e-12 + 1e-10*fabs(*s->x[i]))) : R_PosInf;
    }
    const double least = 1e-14*fmax(fabs(s->now), s->end - s->begin);
    if (s->h <= least && !R_FINITE(worst)) Rf_error("a rate is negative or undefined");
    if (worst <= 1 || s->h <= least) s->now = s->h >= s->end - s->now ? s->end : s->now + s->h;
    else for (int i = 0; i < n; i++) *s->x[i] = from[i];
    s->h = fmax(least, s->h*fmin(5, fmax(0.2, 0.9*pow(worst, -0.2))));
    s->dsl_stage = 0;
  }
  if (s->dsl_stage == 0) {
    if (s->now >= s->end) return 0;
    s->h = fmin(s->h, fmin(s->longest, s->end - s->now));
    for (int i = 0; i < n; i++) from[i] = *s->x[i];
  }
  for (int i = 0; i < n; i++) {
    *s->x[i] = from[i];
    for (int k = 0; k < s->dsl_stage; k++) *s->x[i] += s->h*a[s->dsl_stage][k]*s->work[k*n + i];
  }
  const double margin = 1e-9*(s->end - s->begin);  /* a rate may jump at either end */
  s->dsl_time = fmin(fmax(s->now + c[s->dsl_stage]*s->h, s->begin + margin), s->end - margin);
  s->dsl_slopes = s->work + s->dsl_stage*n;
  return 1;
}
