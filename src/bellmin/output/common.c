/* No constant here is out of range where every real number has 32 bits, as on AVR. */
#define EPSILON (sizeof(double) > 4 ? 2.2e-16 : 1.2e-7)

static double clamp(double x, double lo, double hi) { return x > hi ? hi : x > lo ? x : lo; }

static double whole(double x) /* the nearest whole number */
{
    return x > -2e9 && x < 2e9 ? (double)(long)(x + (x < 0 ? -0.5 : 0.5)) : x;
}

#if BALL || TIP_COUNT
static double root(double square)
{
    double scale = 1, x = 1;
    if (!(square > 0 && square / 2 < square)) return square;
    for (; square > 4; square /= 16) scale *= 4;
    for (; square < 0.25; square *= 16) scale /= 4;
    for (int k = 0; k < 6; k++) x = (x + square / x) / 2;
    return x * scale;
}
#endif

/* The nearest coordinate within axis i's range. */
static double on_the_grid(double x, int i)
{
    if (PERIODIC[i]) {
        double period = UPPER[i] - LOWER[i];
        x -= period * whole((x - LOWER[i]) / period);
        x += x < LOWER[i] ? period : 0;
    }
    return clamp(x, LOWER[i], UPPER[i]);
}

/* Where the state or the control is NaN, the control becomes the smallest admissible one. */
static void make_admissible(const double *x, double *u)
{
    int lost = 0;
    for (int i = 0; i < STATES; i++) lost |= x[i] != x[i];
    for (int j = 0; j < CONTROLS; j++) lost |= u[j] != u[j];
    for (int j = 0; lost && j < CONTROLS; j++) u[j] = IDLE[j];
#if POINT_COUNT
    long nearest = 0;
    double least = 0;
    for (long k = 0; k < POINT_COUNT; k++) {
        double square = 0;
        for (int j = 0; j < CONTROLS; j++) {
            double gap = u[j] - POINTS[CONTROLS * k + j];
            square += gap * gap;
        }
        if (!k || square < least) nearest = k, least = square;
    }
    for (int j = 0; j < CONTROLS; j++) u[j] = POINTS[CONTROLS * nearest + j];
#else
#if BALL
    double square = 0, shrink;
    for (int j = 0; j < CONTROLS; j++) square += u[j] * u[j];
    shrink = square > BOUNDS[CONTROLS] * BOUNDS[CONTROLS] ? BOUNDS[CONTROLS] / root(square) : 1;
    for (int j = 0; j < CONTROLS; j++) u[j] = shrink > 0 ? shrink * u[j] : 0;
#endif
    for (int j = 0; j < CONTROLS; j++) u[j] = clamp(u[j], BOUNDS[j], BOUNDS[CONTROLS + j]);
#endif
}
