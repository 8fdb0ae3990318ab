/* W is the value, with the sign that the controller lowers. p is its gradient. */
#define WIDTH (2 * STATES + 1) /* a node's slopes ahead and behind, and then its W */
#define ROWS (1 + CONTROLS + DISTURBANCES)

static void read_slice(const Place *place, const double *slice, double *p) /* W goes to p[STATES] */
{
    double sum[WIDTH] = {0};
    for (int corner = 0; corner < CORNERS; corner++) {
        double weight;
        const double *node = slice + WIDTH * corner_node(place, corner, &weight);
        for (int k = 0; k < WIDTH; k++) sum[k] += weight * node[k];
    }
    for (int i = 0; i < STATES; i++) { /* on a ridge, the steeper side */
        double ahead = sum[2 * i], behind = sum[2 * i + 1];
        p[i] = ahead < 0 && behind < 0 ? (ahead <= behind ? ahead : -behind) : (ahead - behind) / 2;
    }
    p[STATES] = sum[2 * STATES];
}

/* p.f: the drift's part, and that of each input, scaled to -1..1. Returns what W may rise at. */
static double pose(const double *x, double t, const double *const *slices, int count, double margin, double *pull)
{
    Place place;
    double p[STATES + 1], later[STATES + 1], in[STATES + 1], pieces[ROWS * STATES], change = 0;
    int k = 0;
    locate(x, &place);
#if SLICE_COUNT > 1
    t = clamp(t, 0, TIMES[SLICE_COUNT - 1]);
    while (k + 2 < count && TIMES[k + 1] <= t) k++;
    read_slice(&place, slices[k], p);
    read_slice(&place, slices[k + 1], later);
    change = (later[STATES] - p[STATES]) / (TIMES[k + 1] - TIMES[k]);
    for (int i = 0; i <= STATES; i++) p[i] += (t - TIMES[k]) / (TIMES[k + 1] - TIMES[k]) * (later[i] - p[i]);
#else
    (void)later, (void)count;
    read_slice(&place, slices[k], p);
#endif
    for (int i = 0; i < STATES; i++) in[i] = place.state[i];
    in[STATES] = t;
    affine_pieces(in, pieces);
    for (int row = 0; row < ROWS; row++) {
        pull[row] = 0;
        for (int i = 0; i < STATES; i++) pull[row] += pieces[row * STATES + i] * p[i];
    }
#if OF_CHANCES /* W is minus a probability, whose mean the best control keeps as it is. */
    double rise[2];
    worst_rise(pull, rise);
    change = -rise[1];
#endif
    return -RATE[0] * (p[STATES] + margin) - change;
}

/* A control whose bounds vary is known here by its share of the way between them. */
static void from_shares(const double *x, double t, double *u)
{
#if BOUNDS_VARY
    Place place;
    double in[STATES + CONTROLS + 1];
    locate(x, &place);
    for (int i = 0; i < STATES; i++) in[i] = place.state[i];
    for (int j = 0; j < CONTROLS; j++) in[STATES + j] = u[j];
    in[STATES + CONTROLS] = clamp(t, 0, LAST_TIME);
    true_controls(in, u);
#else
    (void)x, (void)t, (void)u;
#endif
}

static void to_shares(const double *x, double t, const double *u, double *shares)
{
    double lo[CONTROLS], hi[CONTROLS];
    for (int j = 0; j < CONTROLS; j++) lo[j] = BOUNDS[j], hi[j] = BOUNDS[CONTROLS + j], shares[j] = u[j];
    from_shares(x, t, lo);
    from_shares(x, t, hi);
    for (int j = 0; BOUNDS_VARY && j < CONTROLS; j++)
        shares[j] = BOUNDS[j] + (hi[j] > lo[j] ? (BOUNDS[CONTROLS + j] - BOUNDS[j]) * (u[j] - lo[j]) / (hi[j] - lo[j]) : 0);
}

static void control(const double *x, double t, const double *const *slices, int count, double *u)
{
    double pull[ROWS];
    pose(x, t, slices, count, 0, pull);
    best_control(pull, u);
    make_admissible(x, u);
    from_shares(x, t, u);
}

/* The nearest safe control is that nearest to wanted - multiplier * gain; bisect for the least. */
static void filter(const double *x, double t, const double *const *slices, int count, const double *given, double margin, double *u)
{
    double pull[ROWS], wanted[CONTROLS], gain[CONTROLS], trial[CONTROLS], low = 0, high = -1, multiplier = 0, size = 0;
    double rise[2], room = pose(x, t, slices, count, margin, pull);
    to_shares(x, t, given, wanted);
    worst_rise(pull, rise);
    room -= rise[0];
    best_control(pull, u);
    for (int j = 0; j < CONTROLS; j++) {
        double half = (BOUNDS[CONTROLS + j] - BOUNDS[j]) / 2;
        gain[j] = half > 0 ? pull[1 + j] / half : 0;
        room += gain[j] * (BOUNDS[j] + half);
        size = op_maximum(size, op_absolute(gain[j]));
    }
    for (int pass = 0; pass < 80 && !(high >= 0 && high - low <= 4 * EPSILON * high); pass++) {
        double used = 0;
        for (int j = 0; j < CONTROLS; j++) trial[j] = wanted[j] - (size > 0 ? multiplier * (gain[j] / size) : 0);
        make_admissible(x, trial);
        for (int j = 0; j < CONTROLS; j++) used += gain[j] * trial[j];
        for (int j = 0; used <= room && j < CONTROLS; j++) u[j] = trial[j];
        *(used <= room ? &high : &low) = multiplier;
        if (high < 0 && pass > 20) break; /* none is safe */
        multiplier = high >= 0 ? (low + high) / 2 : op_maximum(4 * low, BOUNDS[CONTROLS] - BOUNDS[0] + 1e-9);
    }
    make_admissible(x, u);
    from_shares(x, t, u);
}

static const double *const FIRST[] = FIRST_SLICES;

void law_control(const double *x, double *u);
void law_filter(const double *x, const double *wanted, double margin, double *u);

void law_control(const double *x, double *u) { control(x, 0, FIRST, 2, u); }

void law_filter(const double *x, const double *wanted, double margin, double *u) { filter(x, 0, FIRST, 2, wanted, margin, u); }

#if SLICE_COUNT > 1
static const double *const ALL[] = ALL_SLICES;

void law_control_at(const double *x, double t, double *u);
void law_filter_at(const double *x, double t, const double *wanted, double margin, double *u);

void law_control_at(const double *x, double t, double *u) { control(x, t, ALL, SLICE_COUNT, u); }

void law_filter_at(const double *x, double t, const double *wanted, double margin, double *u)
{
    filter(x, t, ALL, SLICE_COUNT, wanted, margin, u);
}
#endif
