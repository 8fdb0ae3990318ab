/* The value has a grid of its own, which may be coarser than the law's. */
static double value_at_node(long slice, const long *index, int axis, long by)
{
    long node = slice;
    for (int i = 0; i < STATES; i++) {
        long k = index[i] + (i == axis ? by : 0);
        if (!PERIODIC[i] && (k < 0 || k >= VALUE_NODES[i])) return op_infinity();
        node = node * VALUE_NODES[i] + (k + VALUE_NODES[i]) % VALUE_NODES[i];
    }
    return unpacked(VALUES[node]);
}

/* A corner's second difference, limited by that of the next node across the cell. */
static double limited_curvature(long slice, const long *index, int axis, long inward)
{
    double v[4], own, next, size;
    for (int k = 0; k < 4; k++) v[k] = value_at_node(slice, index, axis, (k - 1) * inward);
    own = v[0] - 2 * v[1] + v[2], next = v[1] - 2 * v[2] + v[3];
    if (!(own * next > 0 && op_absolute(own + next) < op_infinity())) return 0;
    size = op_minimum(op_absolute(2 * own + next) / 3, 1.5 * op_minimum(op_absolute(own), op_absolute(next)));
    return own < 0 ? -size : size;
}

/* A limited cubic through the finite corners; infinite if the nearest is. */
static double value_in_slice(long slice, const long *cell, const double *share)
{
    double sum = 0, total = 0;
    long index[STATES];
    for (int i = 0; i < STATES; i++) index[i] = cell[i] + (share[i] > 0.5);
    if (!(value_at_node(slice, index, 0, 0) < op_infinity())) return op_infinity();
    for (int corner = 0; corner < 1 << STATES; corner++) {
        double weight = 1, value;
        for (int i = 0; i < STATES; i++) {
            index[i] = cell[i] + (corner >> i & 1);
            weight *= corner >> i & 1 ? share[i] : 1 - share[i];
        }
        if (!(weight > 0 && (value = value_at_node(slice, index, 0, 0)) < op_infinity())) continue;
        for (int i = 0; i < STATES && VALUE_IS_CUBIC; i++)
            value -= share[i] * (1 - share[i]) / 2 * limited_curvature(slice, index, i, corner >> i & 1 ? -1 : 1);
        sum += weight * value, total += weight;
    }
    return total > 0 ? sum / total : op_infinity();
}

static void value_cell(const double *x, long *cell, double *share)
{
    const double *axis = VALUE_AXES;
    for (int i = 0; i < STATES; axis += VALUE_NODES[i++] + 1) {
        long right = VALUE_NODES[i] - !PERIODIC[i], *left = cell + i;
        double z = on_the_grid(x[i], i);
        z += z < axis[0] && PERIODIC[i] ? UPPER[i] - LOWER[i] : 0;
        for (*left = 0; right - *left > 1;) *(z < axis[(*left + right) / 2] ? &right : left) = (*left + right) / 2;
        share[i] = clamp((z - axis[*left]) / (axis[right] - axis[*left]), 0, 1);
    }
}

static long value_slice(double t)
{
    long slice = 0;
    while (slice + 2 < VALUE_SLICES && VALUE_TIMES[slice + 1] <= t) slice++;
    return slice;
}

static double least_cost(const double *x, double t)
{
    double share[STATES], value;
    long cell[STATES], slice = value_slice(t);
    value_cell(x, cell, share);
#if VALUE_BY_WAYPOINTS
    if (value_by_waypoints(x, &value)) return VALUE_FADED(value);
#endif
    value = value_in_slice(slice, cell, share);
    if (VALUE_SLICES == 1 || !(t > VALUE_TIMES[slice])) return value;
    t = (t - VALUE_TIMES[slice]) / (VALUE_TIMES[slice + 1] - VALUE_TIMES[slice]);
    return (t < 1 ? (1 - t) * value : 0) + t * value_in_slice(slice + 1, cell, share);
}
