/* Next to an obstacle the law heads for a waypoint that is in sight. Places are in cells. A waypoint
   is its place, a cell's cost along each axis, the current, and then the following. */
enum { COSTS = 3, CURRENT = 6, LEVEL = 8, STEEPNESS, HEIGHT, WAYPOINT_SIZE };
#define WAYPOINT(k) (WAYPOINTS + WAYPOINT_SIZE * (k))

static double lesser(double a, double b) { return a < b ? a : b; }

static double level_at(const double *x, const double *v, double share)
{
    double state[STATES], level;
    for (int i = 0; i < STATES; i++) state[i] = LOWER[i] + (x[i] + share * v[i]) * SPACING[i];
    obstacle(state, &level);
    return level;
}

/* Sets v to the move from x to a waypoint, and returns its square. */
static double move_to(const double *x, long k, double *v)
{
    double square = 0;
    for (int i = 0; i < STATES; i++) v[i] = WAYPOINT(k)[i] - x[i], square += v[i] * v[i];
    return square;
}

/* The cost of a move in a waypoint's metric, and the gradient of that. */
static double cost_of(const double *waypoint, const double *v, double *gradient)
{
    const double *s = waypoint + COSTS, *c = waypoint + CURRENT;
    double along = c[0] * s[0] * v[0] + c[1] * s[1] * v[1], spare = 1 - c[0] * c[0] - c[1] * c[1];
    double size = along * along;
    for (int i = 0; i < STATES; i++) size += spare * s[i] * v[i] * s[i] * v[i];
    size = root(size);
    for (int i = 0; i < STATES; i++)
        gradient[i] = size > 0 ? s[i] * (s[i] * v[i] / size + (i < 2 ? c[i] : 0) * (along / size - 1) / spare) : 0;
    return (size - along) / spare;
}

/* A piece of the line is clear if the obstacle's function cannot fall to 0 between its ends. */
static int is_clear(const double *x, const double *v, double level, double last, double steepness)
{
    double span = 0, least = 0.1 * lesser(level, last);
    double done = 0, here = level, guess = 1.85, most;
    for (int i = 0; i < STATES; i++) span += v[i] * CELL_SHAPE[i] * v[i] * CELL_SHAPE[i];
    span = root(span);
    most = -1.1 * lesser(-span * steepness, lesser(level - last, last - level));
    for (int row = 0; least > 0 && row < 400; row++) {
        double from = done, first = here, share = done, expected = here, stride = guess / most;
        int is_linked = 1;
        if (here + last > most * (1 - done) && span * (1 - done) <= 1) return 1;
        guess /= 2;
        for (int count = 0; count < 24; count++) {
            share += lesser(lesser(stride * expected, 1 / span), (1 - from) / 2);
            if (share >= 1 - 1e-9 - EPSILON) break;
            expected = first + (last - first) * (share - from) / (1 - from);
            level = level_at(x, v, share);
            if (!(level > least)) return 0;
            is_linked = is_linked && here + level > most * (share - done);
            if (is_linked) done = share, here = level, guess = 1.85;
        }
    }
    return 0;
}

static int sees(const double *x, double level, double steepness, long k)
{
    double v[STATES];
    move_to(x, k, v);
    return is_clear(x, v, level, WAYPOINT(k)[LEVEL], -lesser(-steepness, -WAYPOINT(k)[STEEPNESS]));
}

/* The first waypoint of a line of nodes round x, and one past the last; empty off the grid. */
static void waypoints_in(const double *x, int line, long *range)
{
    long node = 0, own = (long)(x[STATES - 1] + 0.5), count = NODES[STATES - 1];
    range[0] = range[1] = 0;
    for (int i = 0; i < STATES - 1; i++) {
        long index = (long)(x[i] + 0.5) + (i == STATES - 2 ? line % 5 : line / 5) - 2;
        if (index < 0 || index >= NODES[i]) return;
        node = (node + index) * NODES[i + 1];
    }
    for (int end = 0; end < 2; end++) {
        long wanted = node + (end ? (own + 3 < count ? own + 3 : count) : own > 2 ? own - 2 : 0);
        long below = -1, above = WAYPOINT_COUNT;
        while (above - below > 1)
            *(WAYPOINT_NODES[(below + above) / 2] < wanted ? &below : &above) = (below + above) / 2;
        range[end] = above;
    }
}

/* The waypoint round x that is nearest; or else the cheapest after waypoint k, whose cost is given. */
static long least_after(const double *x, int by_cost, long k, double *cost)
{
    double v[STATES], unused[STATES], floor = *cost;
    long best = -1, range[2];
    for (int line = 0; line < (STATES == 2 ? 5 : 25); line++) {
        waypoints_in(x, line, range);
        for (long row = range[0]; row < range[1]; row++) {
            double found = move_to(x, row, v);
            if (by_cost) found = WAYPOINT(row)[HEIGHT] + cost_of(WAYPOINT(row), v, unused);
            if (k >= 0 && (found < floor || (found == floor && row <= k))) continue;
            if (best < 0 || found < *cost) best = row, *cost = found;
        }
    }
    return best;
}

/* A whole step, turned aside by an angle with this tangent. */
static void turn(const double *v, const double *towards, double tangent, double *turned)
{
    double square = 0, along = 0, whole = 0, aside = 0, length = 0;
    for (int i = 0; i < STATES; i++) square += v[i] * v[i], along += v[i] * towards[i], whole += towards[i] * towards[i];
    for (int i = 0; i < STATES; i++) turned[i] = towards[i] - v[i] * along / square, aside += turned[i] * turned[i];
    tangent = aside > 1e-12 * whole ? tangent * root(square / aside) : 0;
    for (int i = 0; i < STATES; i++) turned[i] = v[i] + tangent * turned[i], length += turned[i] * turned[i];
    for (int i = 0; i < STATES; i++) turned[i] *= 0.18 / root(length);
}

/* The least turn after which a step is clear. */
static void turn_away(const double *x, double level, double steepness, double too_near, double *v)
{
    double gradient[STATES], turned[STATES], own = 0, tangent = 0.01;
    for (int i = 0; i < STATES; i++) {
        double axis[STATES] = {0}, nudge = EPSILON < 1e-9 ? 1e-6 : 2e-3;
        axis[i] = 2 * x[i] < (double)NODES[i] ? nudge : -nudge;
        gradient[i] = (level_at(x, axis, 1) - level) / axis[i];
        own += gradient[i] / CELL_SHAPE[i] * gradient[i] / CELL_SHAPE[i];
    }
    for (int k = -2; k < 2 * STATES * 6; k++) {
        double axis[STATES] = {0};
        if (k < 0) turn(v, gradient, k == -2 ? -0.2 * lesser(level / (too_near * root(own)) - 1, 0) : 0, turned);
        else {
            if (k % (2 * STATES) == 0) tangent *= 3;
            axis[k / 2 % STATES] = k % 2 ? -1 : 1;
            turn(v, axis, tangent, turned);
        }
        if (!is_clear(x, turned, level, level_at(x, turned, 1), steepness)) continue;
        for (int i = 0; i < STATES; i++) v[i] = turned[i];
        return;
    }
}

static int is_by_waypoints(const Place *place, double *x)
{
    double weight;
    int is_ruled = 0;
    for (int corner = 0; corner < CORNERS; corner++)
        if (KINDS[corner_node(place, corner, &weight)] == 2 && weight > 0) is_ruled = 1;
    for (int i = 0; i < STATES; i++) x[i] = (double)place->cell[i] + place->share[i];
    return is_ruled;
}

/* The waypoint in sight by which the way is cheapest, or -1; and that cost. */
static long cheapest_seen(const double *x, double level, double steepness, double *cost)
{
    long k = -1;
    do k = level > 0 ? least_after(x, 1, k, cost) : -1;
    while (k >= 0 && !sees(x, level, steepness, k));
    return k;
}

#if VALUE_BY_WAYPOINTS
static int value_by_waypoints(const double *state, double *value)
{
    Place place;
    double x[STATES];
    long nearest;
    locate(state, &place);
    if (!is_by_waypoints(&place, x)) return 0;
    *value = 0;
    nearest = least_after(x, 0, -1, value);
    if (nearest < 0 || cheapest_seen(x, level_at(x, x, 0), WAYPOINT(nearest)[STEEPNESS], value) < 0)
        *value = op_infinity();
    return 1;
}
#endif

static void follow_waypoints(const Place *place, double *readings)
{
    double x[STATES], v[STATES] = {0}, gradient[STATES], level, steepness, cost = 0;
    double too_near = 0.007 * lesser(lesser(CELL_SHAPE[0], CELL_SHAPE[1]), CELL_SHAPE[2]);
    long nearest, k;
    if (!is_by_waypoints(place, x)) return;
    for (int side = 0; side < READINGS; side++) readings[side] = 0;
    if ((nearest = least_after(x, 0, -1, &cost)) < 0) return;
    level = level_at(x, v, 0), steepness = WAYPOINT(nearest)[STEEPNESS];
    k = cheapest_seen(x, level, steepness, &cost);
    while (move_to(x, k < 0 ? nearest : k, v) < 0.25 && k >= 0 && NEXT_WAYPOINTS[k] >= 0) {
        if (!sees(x, level, steepness, NEXT_WAYPOINTS[k])) break;
        k = NEXT_WAYPOINTS[k];
    }
    if (k >= 0 && (level < too_near * steepness || (move_to(x, k, v) < 0.18 * 0.18 && NEXT_WAYPOINTS[k] >= 0)))
        turn_away(x, level, steepness, too_near, v);
    cost_of(WAYPOINT(nearest), v, gradient);
#if EXACT
    for (int i = 0; i < STATES; i++) readings[2 * i] = -(readings[2 * i + 1] = gradient[i] / SPACING[i]);
#else /* the controls themselves: full speed along the gradient, in units of each axis's speed */
    cost = 0;
    for (int i = 0; i < STATES; i++) gradient[i] /= WAYPOINT(nearest)[COSTS + i], cost += gradient[i] * gradient[i];
    for (int i = 0; cost > 0 && i < STATES; i++) readings[DRIVERS[i]] = FULL_SPEED[i] * gradient[i] / root(cost);
#endif
}
