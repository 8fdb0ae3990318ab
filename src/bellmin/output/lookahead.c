/* One of Bellman's steps from x at the time t, which ends on the slice of time that is nearest to its
   usual end; or with `other`, on the slice to the other side. Returns that other slice's weight.
   A step that `steers` is wary of borders, and may be shorter than one that gives the value. */
static double look(const double *x, double t, int steers, int other, double *out)
{
    double in[STATES + CONTROLS], numbers[9], weight = 0;
    long slice = 0;
    for (int i = 0; i < STATES; i++) in[i] = on_the_grid(x[i], i);
    for (int j = 0; j < CONTROLS; j++) in[STATES + j] = IDLE[j];
    numbers[0] = t, numbers[1] = STEP[steers], numbers[2] = 0, numbers[3] = steers * CAUTION;
    numbers[4] = steers ? 0 : 0.5, numbers[5] = 0;
#if SLICE_COUNT > 1 && HAS_PERIOD
    /* The step is that of the period in which t lies. Rounding may leave t just short of its start. */
    slice = (long)(t / STEP[0] * (1 + 2e-7) + 1e-9);
    numbers[5] = slice > SLICE_COUNT - 2;
    slice = numbers[5] > 0 ? SLICE_COUNT - 1 : slice + 1;
    numbers[0] = TIMES[slice - 1], numbers[2] = slice == SLICE_COUNT - 1;
#elif SLICE_COUNT > 1
    double end = clamp(t + STEP[0], 0, TIMES[SLICE_COUNT - 1]), length;
    while (slice + 2 < SLICE_COUNT && TIMES[slice + 1] <= end) slice++;
    weight = (end - TIMES[slice]) / (TIMES[slice + 1] - TIMES[slice]);
    slice += (weight > 0.5) != other;
    weight = weight > 0.5 ? 1 - weight : weight;
    length = TIMES[slice] - t > 1e-6 * STEP[0] ? TIMES[slice] - t : 1e-6 * STEP[0];
    if (!other && length <= 1.501 * STEP[0] && (length >= 0.499 * STEP[0] || slice == SLICE_COUNT - 1))
        numbers[1] = length, numbers[2] = slice == SLICE_COUNT - 1, weight = 0;
#endif
    (void)other;
    for (int k = 0; k < 3; k++) numbers[6 + k] = unpacked(LIMITS[3 * slice + k]);
    best_step(slice, numbers, in, out);
    return weight;
}

static void control(const double *x, double t, double *u)
{
    double out[OUTPUTS];
    look(x, t, 1, 0, out);
    for (int j = 0; j < CONTROLS; j++) u[j] = out[j];
    make_admissible(x, u);
}

void law_control(const double *x, double *u);

void law_control(const double *x, double *u) { control(x, 0, u); }

#if SLICE_COUNT > 1
void law_control_at(const double *x, double t, double *u);

void law_control_at(const double *x, double t, double *u) { control(x, clamp(t, 0, TIMES[SLICE_COUNT - 1]), u); }
#endif

#if defined(VALUE_SIGN) && !defined(VALUE_SLICES)
static double least_cost(const double *x, double t)
{
    double out[OUTPUTS], weight = look(x, t, 0, 0, out), value = out[OUTPUTS - 1];
    if (weight > 0) look(x, t, 0, 1, out);
    return value < op_infinity() && out[OUTPUTS - 1] < op_infinity() ? value + weight * (out[OUTPUTS - 1] - value) : value;
}
#endif
