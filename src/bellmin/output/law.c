typedef struct { /* what changes with time */
    const double *numbers; /* each node's slopes, or else its controls */
    const unsigned char *usable;
    const GuardNumber *guard_of;
    const double *values;
} Slice;

#if EXACT || SEARCH || NEAREST
static long nearest_node(const Place *place)
{
    int corner = 0;
    double weight;
    for (int i = 0; i < STATES; i++) corner |= (place->share[i] > 0.5) << i;
    return corner_node(place, corner, &weight);
}
#endif

#if EXACT
static void read_tables(const Place *place, double *table)
{
    for (int slot = 0; slot < SLOT_COUNT; slot++) {
        const long *layout = LAYOUT + slot * (STATES + 1);
        table[slot] = 0;
        for (int corner = 0; corner < CORNERS; corner++) {
            long at = layout[0];
            double weight = 1;
            for (int i = 0; i < STATES; i++) {
                int upper = corner >> i & 1;
                at += (place->cell[i] + upper) % NODES[i] * layout[i + 1];
                weight *= !layout[i + 1] ? !upper : upper ? place->share[i] : 1 - place->share[i];
            }
            table[slot] += weight * TABLES[at];
        }
    }
}
#endif

#if TIP_COUNT
#define TIP_SIZE (2 * STATES + 1) /* where in cells, the cost there, and the cells' widths */

static double cells_from(const Place *place, const double *tip, int i)
{
    double offset = (double)place->cell[i] + place->share[i] - tip[i], count = (double)NODES[i];
    return PERIODIC[i] ? offset - count * whole(offset / count) : offset;
}

/* Next to a point target the value is a cone, and the slopes are the cone's. */
static void follow_cone(const Place *place, const Slice *slice, double *slopes)
{
    const double *tip = 0;
    double y[STATES], nearest = 1.7 * 1.7, ratio = 0, total = 0, distance = 0;
    for (const double *next = TIPS; next < TIPS + TIP_COUNT * TIP_SIZE; next += TIP_SIZE) {
        double square = 0;
        for (int i = 0; i < STATES; i++) square += cells_from(place, next, i) * cells_from(place, next, i);
        if (square < nearest) {
            tip = next;
            nearest = square;
        }
    }
    if (!tip) return;
    const double *width = tip + STATES + 1, least = (1e-9 + 1e3 * EPSILON) * width[0] * SLOWNESS[0];
    for (int i = 0; i < STATES; i++) y[i] = cells_from(place, tip, i);
    for (int corner = 0; corner < CORNERS; corner++) {
        double weight, square = 0;
        long node = corner_node(place, corner, &weight);
        for (int i = 0; i < STATES; i++) {
            double part = (y[i] - place->share[i] + (corner >> i & 1)) * width[i] * SLOWNESS[i];
            square += part * part;
        }
        if (slice->usable[node] < 4 && square > least * least) {
            ratio += (weight + 1e-12) * (slice->values[node] - tip[STATES]) / root(square);
            total += weight + 1e-12;
        }
    }
    for (int i = 0; i < STATES; i++) {
        y[i] *= width[i] * SLOWNESS[i];
        distance += y[i] * y[i];
    }
    for (int i = 0; total > 0 && distance > 0 && i < STATES; i++) {
        slopes[2 * i] = ratio / total * SLOWNESS[i] * y[i] / root(distance);
        slopes[2 * i + 1] = -slopes[2 * i];
    }
}
#endif

#if EXACT || SEARCH
/* The value's slopes ahead of and behind the state, guarded at edges and obstacles. */
static void read_slopes(const Place *place, const Slice *slice, double *slopes)
{
    long nearest = nearest_node(place);
    double total = 0, weight, heaviest = 0;
    for (int corner = 0; corner < CORNERS; corner++) { /* a crash on a wall guards all its cells */
        long node = corner_node(place, corner, &weight);
        if (slice->usable[node] % 4 == 3 && weight > heaviest) nearest = node, heaviest = weight;
    }
    const double *guard = GUARDS + 4L * STATES * slice->guard_of[nearest];
    for (int side = 0; side < 2 * STATES; side++) slopes[side] = 0;
    for (int corner = 0; corner < CORNERS; corner++) {
        long node = corner_node(place, corner, &weight);
        if (slice->usable[nearest] == 2) weight = node == nearest; /* on the border, its slopes alone */
        total += slice->usable[node] % 4 % 3 ? weight : 0;
        for (int side = 0; side < 2 * STATES; side++)
            slopes[side] += weight * slice->numbers[2 * STATES * node + side];
    }
    for (int side = 0; side < 2 * STATES; side++) slopes[side] = total > 0 ? slopes[side] / total : 0;
#if TIP_COUNT
    follow_cone(place, slice, slopes);
#endif
    for (int side = 0; side < 2 * STATES; side++) {
        double kept = guard[2 * side], inside = side % 2 ? place->share[side / 2] : 1 - place->share[side / 2];
        if (kept < 0 && inside > 1e-6) continue; /* a barrier that acts only on the edge itself */
        slopes[side] = (kept < 0 ? 0 : kept) * slopes[side] + guard[2 * side + 1];
    }
}
#endif

#ifdef WAYPOINT_COUNT
static void follow_waypoints(const Place *place, double *readings);
#endif

#if SEARCH
static void search(const Place *place, const double *slopes, double *u);
#elif EXACT
static void least(const double *in, double *out); /* from the slopes and the coefficients */
#endif

#if EXACT || SEARCH
#define READINGS (2 * STATES)
#define read_slice read_slopes
#else
#define READINGS CONTROLS

static void read_slice(const Place *place, const Slice *slice, double *u)
{
#if NEAREST
    for (int j = 0; j < CONTROLS; j++) u[j] = slice->numbers[CONTROLS * nearest_node(place) + j];
#else
    for (int j = 0; j < CONTROLS; j++) u[j] = 0;
    for (int corner = 0; corner < CORNERS; corner++) {
        double weight;
        long node = corner_node(place, corner, &weight);
        for (int j = 0; j < CONTROLS; j++) u[j] += weight * slice->numbers[CONTROLS * node + j];
    }
#endif
}
#endif

/* At this share of the way from one slice of time to the next. */
static void control(const double *x, const Slice *slice, const Slice *next, double share, double *u)
{
    Place place;
    double now[READINGS], later[READINGS];
    locate(x, &place);
    read_slice(&place, slice, now);
    if (share > 0) {
        read_slice(&place, next, later);
        for (int k = 0; k < READINGS; k++) now[k] += share * (later[k] - now[k]);
    }
#ifdef WAYPOINT_COUNT
    follow_waypoints(&place, now);
#endif
#if EXACT
    double known[READINGS + SLOT_COUNT];
    for (int k = 0; k < READINGS; k++) known[k] = now[k];
    read_tables(&place, known + READINGS);
    least(known, u);
#elif SEARCH
    search(&place, now, u);
#else
    for (int j = 0; j < CONTROLS; j++) u[j] = now[j];
#ifdef FULL_SPEED_ONLY /* far beyond the ball, from where it is brought back onto the sphere */
    for (int j = 0; j < CONTROLS; j++) u[j] *= FULL_SPEED_ONLY;
#endif
#endif
    make_admissible(x, u);
}

void law_control(const double *x, double *u);

void law_control(const double *x, double *u)
{
    const Slice first = FIRST_SLICE;
    control(x, &first, &first, 0, u);
}

#if SLICE_COUNT > 1
void law_control_at(const double *x, double t, double *u);

void law_control_at(const double *x, double t, double *u)
{
    static const Slice slices[] = {FIRST_SLICE, LATER_SLICES};
    int k = 0;
    t = clamp(t, 0, TIMES[SLICE_COUNT - 1]);
    while (k + 2 < SLICE_COUNT && TIMES[k + 1] <= t) k++;
    t = t < TIMES[k + 1] ? (t - TIMES[k]) / (TIMES[k + 1] - TIMES[k]) : 1;
    control(x, slices + k + (NEAREST && t > 0.5), slices + k + 1, NEAREST ? 0 : t, u);
}
#endif
