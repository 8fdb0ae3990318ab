/* The search: compare all samples, then refine each dip that could win by the ellipsoid method.
 * `in` holds the state, the slopes and a control. A start holds a control, its reach and its value. */
#define CONTROL (3 * STATES)
#define TIE (1e-13 + 4 * EPSILON) /* of the objective's terms */
#define REACH_OF CONTROLS
#define VALUE_OF (2 * CONTROLS)

static double value_at(double *in, const double *u)
{
    double value;
    for (int j = 0; j < CONTROLS; j++) in[CONTROL + j] = u[j];
    objective(in, &value);
    return op_absolute(value) < op_infinity() ? value : op_infinity();
}

static int admit(const double *u, double *point) /* the nearest control; 1 if that is another */
{
    double shrink = 1, square = 0;
    int outside = 0;
    for (int j = 0; BALL && j < CONTROLS; j++) square += u[j] * u[j];
    if (square > BOUNDS[CONTROLS] * BOUNDS[CONTROLS]) shrink = BOUNDS[CONTROLS] / op_sqrt(square);
    for (int j = 0; j < CONTROLS; j++) {
        point[j] = clamp(shrink * u[j], BOUNDS[j], BOUNDS[CONTROLS + j]);
        outside |= point[j] != u[j];
    }
    return outside;
}

/* Keep the half of the ellipsoid against `normal`. Returns how far normal.u varied over it. */
static double cut(double shape[CONTROLS][CONTROLS], double *centre, const double *normal)
{
    double along[CONTROLS], length = 0, m = CONTROLS, widening = m / op_sqrt(m > 1 ? m * m - 1 : 1);
    for (int k = 0; k < CONTROLS; k++) {
        along[k] = 0;
        for (int j = 0; j < CONTROLS; j++) along[k] += shape[j][k] * normal[j];
        length += along[k] * along[k];
    }
    length = op_sqrt(length);
    for (int j = 0; j < CONTROLS && length > 0 && length < op_infinity(); j++) {
        double move = 0;
        for (int k = 0; k < CONTROLS; k++) move += shape[j][k] * along[k] / length;
        centre[j] -= move / (m + 1);
        for (int k = 0; k < CONTROLS; k++)
            shape[j][k] = widening * shape[j][k] + (m / (m + 1) - widening) * move * along[k] / length;
    }
    return length;
}

static int shrink_around(double *in, double *start) /* 1 if the best point ended far away */
{
    double shape[CONTROLS][CONTROLS], centre[CONTROLS], origin[CONTROLS], normal[CONTROLS];
    double *point = in + CONTROL, found[2 + CONTROLS], *gradient = found + 2;
    int far = 0;
    for (int j = 0; j < CONTROLS; j++) {
        centre[j] = origin[j] = start[j];
        for (int k = 0; k < CONTROLS; k++)
            shape[j][k] = (j == k) * op_sqrt(CONTROLS) * start[REACH_OF + j];
    }
    for (long cuts = 0; cuts < CUTS * CONTROLS * CONTROLS; cuts++) {
        int outside = admit(centre, point), away = 0, misleads;
        double towards = 0;
        objective_and_gradient(in, found);
        if (found[0] > -op_infinity() && found[0] < start[VALUE_OF]) {
            for (int j = 0; j < CONTROLS; j++) start[j] = point[j];
            start[VALUE_OF] = found[0];
        }
        for (int j = 0; j < CONTROLS; j++) {
            away |= point[j] != start[j];
            towards += gradient[j] * (start[j] - point[j]);
        }
        misleads = away && !(towards > -op_infinity() && towards < 0 && found[0] < op_infinity());
        for (int j = 0; j < CONTROLS; j++) {
            double reach = start[REACH_OF + j], slope = gradient[j];
            double facing = reach > 0 ? (point[j] - start[j]) / reach / reach : 0;
            slope = op_absolute(slope) < op_infinity() ? slope : slope < 0 ? -1 : 1;
            normal[j] = outside ? centre[j] - point[j] : misleads ? facing : slope;
        }
        if (cut(shape, centre, normal) <= (outside || misleads ? 0 : 4.5 * EPSILON * found[1])) break;
    }
    for (int j = 0; j < CONTROLS; j++) far |= op_absolute(start[j] - origin[j]) > 0.9 * start[REACH_OF + j];
    return far;
}

/* Refine the control `from`, with a sample's reach, and keep it in `best` if it wins. */
static void refine(double *in, const double *from, long sample, double *best)
{
    double start[VALUE_OF + 1], tidy[CONTROLS], found[2 + CONTROLS];
    for (int j = 0; j < CONTROLS; j++) {
        start[j] = from[j];
        start[REACH_OF + j] = REACH[CONTROLS * sample + j];
    }
    start[VALUE_OF] = value_at(in, from);
    for (int moves = 0; moves < MOST_MOVES && shrink_around(in, start);) moves++;
    for (int j = 0; j < CONTROLS; j++) { /* last, try exactly 0 or a bound */
        double near = 1e-6 * start[REACH_OF + j], lo = BOUNDS[j], hi = BOUNDS[CONTROLS + j];
        tidy[j] = op_absolute(start[j]) < near ? 0 : start[j] - lo < near ? lo : start[j];
        tidy[j] = hi - start[j] < near ? hi : tidy[j];
    }
    admit(tidy, in + CONTROL);
    objective_and_gradient(in, found);
    if (found[0] > -op_infinity() && found[0] - TIE * found[1] < start[VALUE_OF])
        for (int j = 0; j < CONTROLS; j++) start[j] = in[CONTROL + j];
    if (start[VALUE_OF] + TIE * found[1] < best[VALUE_OF] || best[VALUE_OF] == op_infinity())
        for (int j = 0; j <= VALUE_OF; j++) best[j] = start[j];
}

static int could_win(const double *values, long s, double least)
{
    double dip = 0;
    for (int j = 0; j < CONTROLS; j++) {
        double own = 0;
        for (long side = 2 * (CONTROLS * s + j); side < 2 * (CONTROLS * s + j + 1); side++) {
            long other = NEIGHBOURS[side], next = side + 2 * CONTROLS * (other - s);
            double step = values[other] - values[s], beyond = values[NEIGHBOURS[next]] - values[other];
            if (!(step > 0 || (step == 0 && other >= s))) return 0;
            if (step * LEVERAGE[side] > own) own = step * LEVERAGE[side];
            if (NEIGHBOURS[side ^ 1] == s && beyond * LEVERAGE[next] > own) own = beyond * LEVERAGE[next];
        }
        dip += own;
    }
    return values[s] - 2 * dip < least;
}

static void search(const Place *place, const double *slopes, double *u)
{
    double in[CONTROL + CONTROLS], values[SAMPLE_COUNT], best[VALUE_OF + 1];
    long lowest = REST;
    for (int i = 0; i < STATES; i++) {
        in[i] = place->state[i];
        in[STATES + 2 * i] = slopes[2 * i];
        in[STATES + 2 * i + 1] = slopes[2 * i + 1];
    }
    for (long s = 0; s < SAMPLE_COUNT; s++) values[s] = value_at(in, SAMPLES + CONTROLS * s);
    for (long s = 0; s < SAMPLE_COUNT; s++) lowest = values[s] < values[lowest] ? s : lowest;
    for (int j = 0; j < CONTROLS; j++) best[j] = SAMPLES[CONTROLS * lowest + j];
    best[VALUE_OF] = op_infinity();
    for (long s = 0; REFINES && s < SAMPLE_COUNT; s++) {
        if (s != lowest && !could_win(values, s, values[lowest])) continue;
        refine(in, SAMPLES + CONTROLS * s, s, best);
        for (long side = 2 * CONTROLS * s; side < 2 * CONTROLS * (s + 1); side++) { /* a second minimum */
            long other = NEIGHBOURS[side];
            if (other != s) refine(in, SAMPLES + CONTROLS * other, other, best);
        }
    }
#if LANDMARK_COUNT
    double marks[LANDMARK_COUNT];
    landmarks(in, marks);
    for (int k = 0; k < LANDMARK_COUNT; k++)
        if (value_at(in, marks + k) < values[lowest]) refine(in, marks + k, lowest, best);
#endif
    for (int j = 0; j < CONTROLS; j++) u[j] = best[j];
}
