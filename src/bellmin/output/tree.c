/* Halve the states' box down to a leaf, whose plane gives the control. z is the place in the box. */
static void control(const double *x, double t, double *u)
{
    double z[STATES + 1];
    unsigned fork = 0, leaf = 0, count = LEAF_COUNT;
    for (int i = 0; i < STATES; i++) z[i] = (on_the_grid(x[i], i) - LOWER[i]) / (UPPER[i] - LOWER[i]);
    z[STATES] = t;
    while (count > 1) {
        unsigned left = LEFTS[fork];
        double *along = z + HALVED[fork];
        *along *= 2;
        if (*along < 1) fork += 1, count = left;
        else *along -= 1, fork += left, leaf += left, count -= left;
    }
    for (int j = 0; j < CONTROLS; j++) {
        long row = (long)leaf * CONTROLS + j, first = row * (STATES + TIMED + 1);
        double height = PLANES[first];
        for (int i = 0; i < STATES + TIMED; i++) height += (double)PLANES[first + 1 + i] * (2 * z[i] - 1);
        u[j] = SCALES[SCALE_OF[row]] * height;
    }
    make_admissible(x, u);
}

void law_control(const double *x, double *u);

void law_control(const double *x, double *u) { control(x, 0, u); }

#if TIMED
void law_control_at(const double *x, double t, double *u);

void law_control_at(const double *x, double t, double *u) { control(x, clamp(t / HORIZON[0], 0, 1), u); }
#endif
