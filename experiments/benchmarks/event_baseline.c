/* The SLI particle system in plain C, event by event, on one thread: what jaxcred is timed against.
 *
 * usage: event_baseline PARTICLES STEPS
 * Prints the seconds taken, and the price and standard error of a one-year Asian call struck at 2,
 * under 125 independent names of total intensity 2.5 and a log-OU factor clipped to [1/3, 3].
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { NAMES = 125 };
static const double RATE = 2.5, REVERSION = 1, VOLATILITY = 0.3, JUMP = 1, STRIKE = 2, CAP = 3;

typedef struct { double log_y, strength, area; int count; } Particle;

static uint64_t counter;

/* SplitMix64, after Steele, Lea and Flood. */
static double uniform(void) {
  uint64_t z = counter += 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return ((double)(int64_t)((z ^ z >> 31) >> 11) + 0.5) / 9007199254740992.0;
}

/* Marsaglia's polar method, two at a time. */
static void fill_normals(double *out, int size) {
  for (int i = 0; i < size;) {
    double a = 2 * uniform() - 1, b = 2 * uniform() - 1, radius = a * a + b * b;
    if (radius >= 1) continue;
    double stretch = sqrt(-2 * log(radius) / radius);
    out[i++] = a * stretch;
    out[i++] = b * stretch;
  }
}

static double strength_of(double log_y) {
  double y = exp(log_y);
  return y > CAP ? CAP : y < 1 / CAP ? 1 / CAP : y;
}

static double now(void) {
  struct timespec clock;
  timespec_get(&clock, TIME_UTC);
  return clock.tv_sec + clock.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  const int size = atoi(argv[1]), steps = atoi(argv[2]);
  const double started = now(), bound = RATE * CAP * CAP, lift = log1p(JUMP);
  Particle *pool = calloc(size, sizeof *pool);
  double *shocks = malloc((size + 1) * sizeof *shocks);
  if (!pool || !shocks) return 1;

  for (int step = 0; step < steps; step++) {
    /* The factor stands at the middle of each step while its defaults happen. */
    const double length = (step ? 1.0 : 0.5) / steps, end = (step + 1.0) / steps;
    const double keep = 1 - REVERSION * length, drift = -VOLATILITY * VOLATILITY / 2 * length;
    const double spread = VOLATILITY * sqrt(length);
    double strengths[NAMES + 2] = {0}, heads[NAMES + 2] = {0};
    fill_normals(shocks, size);
    for (Particle *p = pool; p < pool + size; p++) {
      p->log_y = keep * p->log_y + drift + spread * shocks[p - pool];
      strengths[p->count] += p->strength = strength_of(p->log_y);
      heads[p->count]++;
    }
    for (double time = (double)step / steps; (time -= log(uniform()) / (bound * size)) < end;) {
      Particle *p = pool + (int)(uniform() * size);
      const double local = RATE * (NAMES - p->count) / NAMES;
      if (uniform() * bound * strengths[p->count] >= local * p->strength * heads[p->count]) continue;
      strengths[p->count] -= p->strength;
      heads[p->count++]--;
      strengths[p->count] += p->strength = strength_of(p->log_y += lift);
      heads[p->count]++;
      p->area += 1 - time;
    }
  }

  double sum = 0, squares = 0;
  for (Particle *p = pool; p < pool + size; p++) {
    const double payoff = fmax(p->area - STRIKE, 0);
    sum += payoff;
    squares += payoff * payoff;
  }
  printf("%f %f %f\n", now() - started, sum / size, sqrt(squares - sum * sum / size) / size);
}
