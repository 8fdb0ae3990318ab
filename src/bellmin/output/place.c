#define CORNERS (1 << STATES)

typedef struct {
    long cell[STATES];
    double share[STATES], state[STATES]; /* the nearest state on the grid */
} Place;

/* How many cells from its first node a coordinate lies, along axis i. */
static double position_of(double x, int i)
{
#if EVEN
    return (x - LOWER[i]) / SPACING[i];
#else
    const double *axis = AXES;
    long left = 0, right = NODES[i] - !PERIODIC[i];
    for (int k = 0; k < i; k++) axis += NODES[k] + 1;
    x += x < axis[0] && PERIODIC[i] ? UPPER[i] - LOWER[i] : 0;
    while (right - left > 1) *(x < axis[(left + right) / 2] ? &right : &left) = (left + right) / 2;
    return (double)left + (x - axis[left]) / (axis[right] - axis[left]);
#endif
}

static void locate(const double *x, Place *place)
{
    for (int i = 0; i < STATES; i++) {
        long cells = NODES[i] - !PERIODIC[i];
        double near = clamp(4 * EPSILON * (double)cells, 1e-11, 0.5), position, gap;
        place->state[i] = on_the_grid(x[i], i);
        position = clamp(position_of(place->state[i], i), 0, (double)cells);
        gap = position - whole(position);
        position = gap < near && gap > -near ? whole(position) : position;
        place->cell[i] = (long)position < cells ? (long)position : cells - 1;
        place->share[i] = position - (double)place->cell[i];
    }
}

static long corner_node(const Place *place, int corner, double *weight)
{
    long node = 0;
    *weight = 1;
    for (int i = 0; i < STATES; i++) {
        int upper = corner >> i & 1;
        node = node * NODES[i] + (place->cell[i] + upper) % NODES[i];
        *weight *= upper ? place->share[i] : 1 - place->share[i];
    }
    return node;
}
