/* The law above knows a discrete state by its index, and a control whose bounds vary by its share. */
static void to_indices(const double *x, double *z)
{
    for (int i = 0; i < STATES; i++) {
        z[i] = x[i];
#if DISCRETE
        double least = 0;
        for (int k = FIRST_VALUE[i]; k < FIRST_VALUE[i + 1] && x[i] == x[i]; k++) {
            double gap = x[i] > DISCRETE_VALUES[k] ? x[i] - DISCRETE_VALUES[k] : DISCRETE_VALUES[k] - x[i];
            if (k == FIRST_VALUE[i] || gap < least) z[i] = (double)(k - FIRST_VALUE[i]), least = gap;
        }
#endif
    }
}

/* z holds the state, the shares and the time. */
static void from_shares(double *z, double *u)
{
#if BOUNDS_VARY
    for (int i = 0; i < STATES; i++) z[i] = on_the_grid(z[i], i);
    true_controls(z, u);
#else
    for (int j = 0; j < CONTROLS; j++) u[j] = z[STATES + j];
#endif
}

void law_control(const double *x, double *u);

void law_control(const double *x, double *u)
{
    double z[STATES + CONTROLS + 1] = {0};
    to_indices(x, z);
    indexed_control(z, z + STATES);
    from_shares(z, u);
}

#if TAKES_TIME
void law_control_at(const double *x, double t, double *u);

void law_control_at(const double *x, double t, double *u)
{
    double z[STATES + CONTROLS + 1];
    to_indices(x, z);
    indexed_control_at(z, t, z + STATES);
    z[STATES + CONTROLS] = clamp(t, 0, LAST_TIME);
    from_shares(z, u);
}
#endif
