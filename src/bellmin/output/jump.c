/* The law's jump. Its marks are on the value's grid, and say whether one is taken. */
static double share_marked(long slice, const long *cell, const double *share)
{
    double sum = 0;
    for (int corner = 0; corner < 1 << STATES; corner++) {
        double weight = 1;
        long node = slice;
        for (int i = 0; i < STATES; i++) {
            node = node * VALUE_NODES[i] + (cell[i] + (corner >> i & 1)) % VALUE_NODES[i];
            weight *= corner >> i & 1 ? share[i] : 1 - share[i];
        }
        sum += weight * JUMP_MARKS[node];
    }
    return sum;
}

/* `in` has the state, the time and a choice. `out` gets the landing and the cost. */
static double worth(int jump, const double *in, double *out)
{
    int moves = 0;
    landing(jump, in, out);
    for (int i = 0; i < STATES; i++) {
        double slack = (1e-9 + 4 * EPSILON) * (UPPER[i] - LOWER[i]);
        if (PERIODIC[i] ? out[i] - out[i] != 0 : !(out[i] >= LOWER[i] - slack && out[i] <= UPPER[i] + slack))
            return op_infinity();
        moves |= op_absolute(out[i] - in[i]) > slack;
    }
    if (!(out[STATES] < op_infinity()) || !(moves || out[STATES] != 0)) return op_infinity();
    return out[STATES] + least_cost(out, in[STATES]);
}

/* The best of a lattice, and then of ever smaller moves along each choice. It is left in `in`. */
static double best_choice(int jump, double *in)
{
    const double *limits = CHOICE_LIMITS + 3 * CHOICES * jump; /* lower, upper, and the first move */
    double out[STATES + 1], *u = in + STATES + 1, least = op_infinity(), scale = 1, found;
    long best = FIRST_CHOICE[jump];
    for (long k = best; k < FIRST_CHOICE[jump + 1]; k++) {
        for (int j = 0; j < CHOICES; j++) u[j] = LATTICE[CHOICES * k + j];
        if ((found = worth(jump, in, out)) < least) least = found, best = k;
    }
    for (int j = 0; j < CHOICES; j++) u[j] = LATTICE[CHOICES * best + j];
    for (int round = 0; round < 200 && scale > 1e-6; round++) {
        double before = least;
        for (int side = 0; side < 2 * CHOICES; side++) {
            int j = side / 2;
            double kept = u[j];
            u[j] = clamp(kept + (side % 2 ? scale : -scale) * limits[2 * CHOICES + j], limits[j], limits[CHOICES + j]);
            if (u[j] != kept && (found = worth(jump, in, out)) < least) least = found;
            else u[j] = kept;
        }
        scale /= least < before ? 1 : 2;
    }
    return least;
}

static int jump_at(const double *x, double t, double *y)
{
    double in[STATES + 1 + CHOICES], out[STATES + 1], share[STATES], least = op_infinity(), found, marked;
    long cell[STATES], slice = value_slice(t);
    int lost = 0;
#if DISCRETE
    to_indices(x, in);
#else
    for (int i = 0; i < STATES; i++) in[i] = x[i];
#endif
    for (int i = 0; i < STATES; i++) lost |= x[i] != x[i], in[i] = on_the_grid(in[i], i), y[i] = x[i];
    in[STATES] = t;
    value_cell(in, cell, share);
    marked = share_marked(slice, cell, share);
    if (VALUE_SLICES > 1 && t > VALUE_TIMES[slice])
        marked += (share_marked(slice + 1, cell, share) - marked) * (t - VALUE_TIMES[slice]) / (VALUE_TIMES[slice + 1] - VALUE_TIMES[slice]);
    for (int jump = 0; jump < JUMP_COUNT && marked > 0.5 && !lost; jump++) {
        if (!((found = best_choice(jump, in)) < least)) continue;
        least = found;
        landing(jump, in, out);
        for (int i = 0; i < STATES; i++) {
            y[i] = on_the_grid(out[i], i);
#if DISCRETE
            if (FIRST_VALUE[i + 1] > FIRST_VALUE[i]) y[i] = DISCRETE_VALUES[FIRST_VALUE[i] + (int)whole(y[i])];
#endif
        }
    }
    return least < op_infinity();
}

int law_jump(const double *x, double *y);

int law_jump(const double *x, double *y) { return jump_at(x, 0, y); }

#ifdef VALUE_HORIZON
int law_jump_at(const double *x, double t, double *y);

int law_jump_at(const double *x, double t, double *y) { return jump_at(x, clamp(t, 0, VALUE_HORIZON), y); }
#endif
